! The protocol of a model with `persistent: true`: a line of JSON for each request, and one for each reply.
module smm
  use, intrinsic :: iso_fortran_env, only: int64, output_unit, real64
  implicit none
  private
  public :: next_request, param, param_vector, option, seed, moment, send_moments, send_infeasible

  integer :: requests = 0, replies = 0
  character(:), allocatable :: request, moments

  ! call moment('name', number), or with a vector for name[0], name[1] and so on
  interface moment
    module procedure one_moment, vector_of_moments
  end interface

contains

  ! Waits for a request. False when there are no more.
  logical function next_request()
    character(4096) :: path
    character(1024) :: part
    integer :: status, length
    if (requests == 0) then
      call get_command_argument(command_argument_count() - 1, path)
      open (newunit=requests, file=path, action='read')
      call get_command_argument(command_argument_count(), path)
      open (newunit=replies, file=path, action='write', access='stream', form='formatted')
      call send('{"id":0}')
    end if
    request = ''
    moments = ''
    do
      read (requests, '(a)', advance='no', size=length, iostat=status) part
      if (status > 0 .or. is_iostat_end(status)) exit
      request = request//part(:length)
      if (is_iostat_eor(status)) exit
    end do
    next_request = is_iostat_eor(status)
  end function

  real(real64) function param(name)
    character(*), intent(in) :: name
    character(:), allocatable :: text
    text = entry_of(entry_of(request, 'params'), name)
    read (text, *) param
  end function

  ! A block of parameters. The entries of a matrix come row by row.
  function param_vector(name) result(values)
    character(*), intent(in) :: name
    real(real64), allocatable :: values(:)
    character(:), allocatable :: text
    integer :: i
    text = entry_of(entry_of(request, 'params'), name)
    allocate (values(1 + count([(text(i:i) == ',', i=1, len(text))])))
    do i = 1, len(text)
      if (scan(text(i:i), '[]') > 0) text(i:i) = ' '
    end do
    read (text, *) values
  end function

  real(real64) function option(name)
    character(*), intent(in) :: name
    character(:), allocatable :: text
    text = entry_of(entry_of(request, 'options'), name)
    read (text, *) option
  end function

  integer(int64) function seed()
    character(:), allocatable :: text
    text = entry_of(request, 'seed')
    read (text, *) seed
  end function

  subroutine one_moment(name, value)
    character(*), intent(in) :: name
    real(real64), intent(in) :: value
    moments = moments//',"'//name//'":'//number(value)
  end subroutine

  subroutine vector_of_moments(name, values)
    character(*), intent(in) :: name
    real(real64), intent(in) :: values(:)
    character(:), allocatable :: items
    integer :: i
    items = ''
    do i = 1, size(values)
      items = items//','//number(values(i))
    end do
    moments = moments//',"'//name//'":['//items(2:)//']'
  end subroutine

  subroutine send_moments()
    call send('{"id":'//entry_of(request, 'id')//',"moments":{'//moments(2:)//'}}')
  end subroutine

  ! The reason must have no double quote or backslash.
  subroutine send_infeasible(reason)
    character(*), intent(in) :: reason
    call send('{"id":'//entry_of(request, 'id')//',"infeasible":"'//reason//'"}')
  end subroutine

  subroutine send(line)
    character(*), intent(in) :: line
    flush (output_unit)
    write (replies, '(a)') line
    flush (replies)
  end subroutine

  function number(value) result(text)
    real(real64), intent(in) :: value
    character(:), allocatable :: text
    character(25) :: digits
    write (digits, '(es25.16e3)') value
    text = trim(adjustl(digits))
    if (scan(text, 'IN') > 0) text = 'null'  ! Infinity or NaN
  end function

  ! The text of one entry of a JSON object. Entries of the objects inside it do not count.
  function entry_of(object, name) result(text)
    character(*), intent(in) :: object, name
    character(:), allocatable :: text
    integer :: i, depth, start
    logical :: in_text
    depth = 0
    in_text = .false.
    start = 2
    i = 1
    do while (i < len(object))
      i = i + 1
      if (in_text .and. object(i:i) == achar(92)) then
        i = i + 1
      else if (object(i:i) == '"') then
        in_text = .not. in_text
      else if (in_text) then
        cycle
      else if (depth == 0 .and. scan(object(i:i), ',}') > 0) then
        if (index(object(start:i), '"'//name//'":') == 1) then
          text = object(start + len(name) + 3:i - 1)
          return
        end if
        start = i + 1
      else
        depth = depth + scan(object(i:i), '{[') - scan(object(i:i), '}]')
      end if
    end do
    write (output_unit, '(a)') "The spec has no parameter or option '"//name//"'."
    stop 1
  end function
end module
