! A job-search model (McCall, 1970), to be replaced by your own. A period is a month.
!
! The unemployed draw wage offers of 1 plus an exponential, and take any above a reservation wage. Jobs end at random.
! The program is started once in each worker. smm.f90 reads its requests and writes its replies.
program model
  use, intrinsic :: iso_fortran_env, only: int64, real64
  use smm
  implicit none

  do while (next_request())
    call evaluate(param('offer_rate'), param('separation_rate'), param('sigma'), param('benefit'), &
                  param('interest_rate'), nint(option('people')))
  end do

contains

  subroutine evaluate(offer_rate, separation_rate, sigma, benefit, interest_rate, people)
    real(real64), intent(in) :: offer_rate, separation_rate, sigma, benefit, interest_rate
    integer, intent(in) :: people
    real(real64) :: low, high, wage, expected_raise, lowest_wage, accepted, finding_rate
    real(real64), allocatable :: wages(:)
    integer :: i, words

    low = 0
    high = 100
    do i = 1, 60
      wage = (low + high)/2
      expected_raise = sigma*exp(-max(wage - 1, 0d0)/sigma) + max(1 - wage, 0d0)
      if (benefit + offer_rate/(interest_rate + separation_rate)*expected_raise > wage) then
        low = wage
      else
        high = wage
      end if
    end do
    lowest_wage = max(low, 1d0)
    accepted = exp(-(lowest_wage - 1)/sigma)
    if (accepted < 0.001d0) then
      call send_infeasible('almost no offer is accepted')  ! the search then keeps away from this point
      return
    end if
    finding_rate = offer_rate*accepted

    ! Draw shocks from the seed alone, so that the moments move only when the parameters do.
    call random_seed(size=words)
    call random_seed(put=[(ieor(int(modulo(seed(), 2_int64**31)), 104729*i), i=1, words)])
    allocate (wages(people))
    call random_number(wages)
    wages = lowest_wage - sigma*log(1 - wages)

    call moment('unemployment_rate', separation_rate/(separation_rate + finding_rate))
    call moment('finding_rate', finding_rate)
    call moment('log_wage_sd', norm2(log(wages) - sum(log(wages))/people)/sqrt(real(people, real64)))
    call moment('mean_wage', sum(wages)/people)
    call moment('mean_to_min_wage', sum(wages)/people/lowest_wage)  ! it has no target, so it is only reported
    call send_moments()
  end subroutine
end program
