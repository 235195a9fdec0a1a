! The steady state of the Solow model. It is called as: solow INPUT.json OUTPUT.json
program solow
  implicit none
  character(len=4096) :: input, output, request
  real(8) :: alpha, saving, delta, k
  integer :: t

  call get_command_argument(1, input)
  call get_command_argument(2, output)
  open (1, file=input, action='read')
  read (1, '(a)') request                       ! the request is one line
  alpha = parameter_named('alpha')
  saving = parameter_named('saving')
  delta = parameter_named('delta')

  k = 1
  do t = 1, 5000
    k = saving*k**alpha + (1 - delta)*k
  end do

  open (2, file=output, action='write')         ! ES writes the leading digit that JSON needs
  write (2, '(a, es25.16e3, a, es25.16e3, a)') &
    '{"capital_output":', k**(1 - alpha), ', "return":', alpha*k**(alpha - 1) - delta, '}'

contains

  real(8) function parameter_named(name)
    character(*), intent(in) :: name
    integer :: first
    first = index(request, '"'//name//'":') + len(name) + 3
    read (request(first:first + scan(request(first:), ',}') - 2), *) parameter_named
  end function
end program
