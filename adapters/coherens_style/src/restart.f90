!> The physics and sediment restart files, laid out as in COHERENS 2.12.1: no coordinates, no mask, land is 0.
module restart
   use, intrinsic :: ieee_arithmetic, only: ieee_is_finite
   use calendar, only: format_time, time_length
   use constants, only: dp, i8, nz
   use errlog, only: abort_run
   use grid, only: grid_t
   use netcdf
   use netcdf_file, only: file_t, create_file, open_file
   use state, only: state_t, empty_state
   implicit none
   private
   public :: output_t, read_restart, create_output, write_record, close_output

   type :: variable_t
      character(8) :: name
      character(8) :: units
      character(4) :: x, y, z  !< dimensions; `z` is blank for a horizontal field
   end type variable_t

   type(variable_t), parameter :: physics(*) = [ &
      variable_t('zeta', 'm', 'nc-1', 'nr-1', ''), &
      variable_t('udvel', 'm2 s-1', 'nc', 'nr-1', ''), &
      variable_t('vdvel', 'm2 s-1', 'nc-1', 'nr', ''), &
      variable_t('uvel', 'm s-1', 'nc', 'nr-1', 'nz'), &
      variable_t('vvel', 'm s-1', 'nc-1', 'nr', 'nz'), &
      variable_t('wvel', 'm s-1', 'nc-1', 'nr-1', 'nz+1'), &
      variable_t('temp', 'degC', 'nc-1', 'nr-1', 'nz'), &
      variable_t('sal', '1e-3', 'nc-1', 'nr-1', 'nz'), &
      variable_t('tke', 'm2 s-2', 'nc-1', 'nr-1', 'nz+1')]
   type(variable_t), parameter :: sediment(*) = [ &
      variable_t('cvol', 'mg l-1', 'nc-1', 'nr-1', 'nz'), &
      variable_t('bed_mass', 'g m-2', 'nc-1', 'nr-1', '')]

   type :: output_t
      type(file_t) :: physics, sediment
      integer :: records = 0
   end type output_t

contains

   function read_restart(title, g, time) result(s)
      character(*), intent(in) :: title
      type(grid_t), intent(in) :: g
      integer(i8), intent(in) :: time
      type(state_t) :: s

      s = empty_state(g)
      call read_file(title//'.phsics.nc', physics)
      call read_file(title//'.sedics.nc', sediment)

   contains

      subroutine read_file(path, variables)
         character(*), intent(in) :: path
         type(variable_t), intent(in) :: variables(:)
         type(file_t) :: file
         integer :: record, n

         file = open_file(path)
         call refuse_unknown(file, variables)
         record = find_record(file, time)
         do n = 1, size(variables)
            associate (columns => read_columns(file, g, variables(n), record))
               call require_finite(columns, variables(n), path, time)
               call store(s, g, variables(n)%name, columns)
            end associate
         end do
         call file%close()
      end subroutine read_file
   end function read_restart

   function create_output(title, g) result(output)
      character(*), intent(in) :: title
      type(grid_t), intent(in) :: g
      type(output_t) :: output

      output%physics = define_file(title//'.phsfin.nc', g, physics)
      output%sediment = define_file(title//'.sedfin.nc', g, sediment)
   end function create_output

   subroutine write_record(output, g, s, time)
      type(output_t), intent(inout) :: output
      type(grid_t), intent(in) :: g
      type(state_t), intent(in) :: s
      integer(i8), intent(in) :: time

      output%records = output%records + 1
      call write_file(output%physics, physics)
      call write_file(output%sediment, sediment)

   contains

      subroutine write_file(file, variables)
         type(file_t), intent(in) :: file
         type(variable_t), intent(in) :: variables(:)
         integer :: n

         call file%check(nf90_put_var(file%id, file%variable('time'), format_time(time), [1, output%records]), 'time')
         do n = 1, size(variables)
            associate (columns => columns_of(s, g, variables(n)%name))
               call require_finite(columns, variables(n), file%path, time)
               call write_columns(file, g, variables(n), output%records, columns)
            end associate
         end do
      end subroutine write_file
   end subroutine write_record

   subroutine close_output(output)
      type(output_t), intent(in) :: output

      call output%physics%close()
      call output%sediment%close()
   end subroutine close_output

   subroutine store(s, g, name, columns)
      type(state_t), intent(inout) :: s
      type(grid_t), intent(in) :: g
      character(*), intent(in) :: name
      real(dp), intent(in) :: columns(:, :)

      select case (name)
      case ('zeta'); s%zeta(:) = columns(1, :)
      case ('udvel'); s%transport(1:g%u_faces) = columns(1, :)
      case ('vdvel'); s%transport(g%u_faces + 1:) = columns(1, :)
      case ('uvel'); s%velocity(:, 1:g%u_faces) = columns
      case ('vvel'); s%velocity(:, g%u_faces + 1:) = columns
      case ('wvel'); s%w(:, :) = columns
      case ('temp'); s%temp(:, :) = columns
      case ('sal'); if (any(abs(columns) > 0)) call abort_run('sal must be 0: this is a model of fresh water')
      case ('tke'); s%tke(:, :) = columns
      case ('cvol'); s%tsm(:, :) = columns
      case ('bed_mass'); s%bed(:) = columns(1, :)
      end select
   end subroutine store

   function columns_of(s, g, name) result(columns)
      type(state_t), intent(in) :: s
      type(grid_t), intent(in) :: g
      character(*), intent(in) :: name
      real(dp), allocatable :: columns(:, :)

      select case (name)
      case ('zeta'); columns = spread(s%zeta, 1, 1)
      case ('udvel'); columns = spread(s%transport(1:g%u_faces), 1, 1)
      case ('vdvel'); columns = spread(s%transport(g%u_faces + 1:), 1, 1)
      case ('uvel'); columns = s%velocity(:, 1:g%u_faces)
      case ('vvel'); columns = s%velocity(:, g%u_faces + 1:)
      case ('wvel'); columns = s%w
      case ('temp'); columns = s%temp
      case ('sal'); allocate (columns(nz, size(g%cells)), source=0.0_dp)
      case ('tke'); columns = s%tke
      case ('cvol'); columns = s%tsm
      case ('bed_mass'); columns = spread(s%bed, 1, 1)
      end select
   end function columns_of

   subroutine require_finite(columns, variable, path, time)
      real(dp), intent(in) :: columns(:, :)
      type(variable_t), intent(in) :: variable
      character(*), intent(in) :: path
      integer(i8), intent(in) :: time

      if (.not. all(ieee_is_finite(columns))) &
         call abort_run(path//': '//trim(variable%name)//' is not finite at '//format_time(time))
   end subroutine require_finite

   subroutine refuse_unknown(file, variables)
      type(file_t), intent(in) :: file
      type(variable_t), intent(in) :: variables(:)
      character(nf90_max_name) :: name
      integer :: id, total

      if (file%variable('time') /= 1) call abort_run(file%path//': time must be the first variable')
      call file%check(nf90_inquire(file%id, nVariables=total), 'variables')
      do id = 2, total
         call file%check(nf90_inquire_variable(file%id, id, name=name), 'variables')
         if (all(variables%name /= name)) call abort_run(file%path//': unknown variable '//trim(name))
      end do
   end subroutine refuse_unknown

   integer function find_record(file, time) result(record)
      type(file_t), intent(in) :: file
      integer(i8), intent(in) :: time
      character(time_length) :: text

      do record = 1, file%length('time')
         call file%check(nf90_get_var(file%id, file%variable('time'), text, [1, record]), 'time')
         if (text == format_time(time)) return
      end do
      call abort_run(file%path//': no record at '//format_time(time))
   end function find_record

   !> The variable's values on wet points, as (level, point).
   function read_columns(file, g, variable, record) result(columns)
      type(file_t), intent(in) :: file
      type(grid_t), intent(in) :: g
      type(variable_t), intent(in) :: variable
      integer, intent(in) :: record
      real(dp), allocatable :: columns(:, :), field(:, :)
      integer, allocatable :: start(:), extents(:)
      integer :: id, rank, dimensions(nf90_max_var_dims), n
      logical :: fits

      id = file%variable(variable%name)
      call file%check(nf90_inquire_variable(file%id, id, ndims=rank, dimids=dimensions), variable%name)
      call slab(g, variable, record, start, extents)
      associate (names => dimension_names(variable))
         fits = rank == size(names)
         if (fits) fits = all(dimensions(:rank) == [(file%dimension_id(names(n)), n=1, rank)])
         if (fits) fits = all(extents(:rank - 1) == [(file%length(names(n)), n=1, rank - 1)])
      end associate
      if (.not. fits) call abort_run(file%path//': the dimensions of '//trim(variable%name)//' do not fit the grid')

      allocate (field(extents(1)*extents(2), extent(g, variable%z)))
      call file%check(nf90_get_var(file%id, id, field, start, extents), variable%name)
      columns = transpose(field(wet_points(g, variable), :))
   end function read_columns

   subroutine write_columns(file, g, variable, record, columns)
      type(file_t), intent(in) :: file
      type(grid_t), intent(in) :: g
      type(variable_t), intent(in) :: variable
      integer, intent(in) :: record
      real(dp), intent(in) :: columns(:, :)
      real(dp), allocatable :: field(:, :)
      integer, allocatable :: start(:), extents(:)

      call slab(g, variable, record, start, extents)
      allocate (field(extents(1)*extents(2), size(columns, 1)), source=0.0_dp)
      field(wet_points(g, variable), :) = transpose(columns)
      call file%check(nf90_put_var(file%id, file%variable(variable%name), field, start, extents), variable%name)
   end subroutine write_columns

   function define_file(path, g, variables) result(file)
      character(*), intent(in) :: path
      type(grid_t), intent(in) :: g
      type(variable_t), intent(in) :: variables(:)
      type(file_t) :: file
      integer :: id, n, d, characters, records

      file = create_file(path)
      call file%check(nf90_def_dim(file%id, 'time', nf90_unlimited, records), 'time')
      call file%check(nf90_def_dim(file%id, 'lentime', time_length, characters), 'lentime')
      call file%check(nf90_def_var(file%id, 'time', nf90_char, [characters, records], id), 'time')
      do n = 1, size(variables)
         associate (name => variables(n)%name, names => dimension_names(variables(n)))
            do d = size(names), 1, -1
               if (nf90_inq_dimid(file%id, names(d), id) /= nf90_noerr) &
                  call file%check(nf90_def_dim(file%id, names(d), extent(g, names(d)), id), names(d))
            end do
            call file%check( &
               nf90_def_var(file%id, name, nf90_double, [(file%dimension_id(names(d)), d=1, size(names))], id), name)
            call file%check(nf90_put_att(file%id, id, 'units', trim(variables(n)%units)), name)
         end associate
      end do
      call file%check(nf90_enddef(file%id), 'header')
   end function define_file

   pure function dimension_names(variable) result(names)
      type(variable_t), intent(in) :: variable
      character(4), allocatable :: names(:)

      names = [variable%x, variable%y, variable%z, 'time']
      names = pack(names, names /= '')
   end function dimension_names

   !> Where one record of the variable lies in its file.
   pure subroutine slab(g, variable, record, start, extents)
      type(grid_t), intent(in) :: g
      type(variable_t), intent(in) :: variable
      integer, intent(in) :: record
      integer, allocatable, intent(out) :: start(:), extents(:)

      associate (names => dimension_names(variable))
         start = merge(record, 1, names == 'time')
         extents = extent(g, names)
      end associate
   end subroutine slab

   elemental integer function extent(g, dimension)
      type(grid_t), intent(in) :: g
      character(*), intent(in) :: dimension

      select case (dimension)
      case ('nc-1'); extent = g%nx
      case ('nc'); extent = g%nx + 1
      case ('nr-1'); extent = g%ny
      case ('nr'); extent = g%ny + 1
      case ('nz'); extent = nz
      case ('nz+1'); extent = nz + 1
      case default; extent = 1
      end select
   end function extent

   !> The places of the variable's wet points in one flattened level.
   pure function wet_points(g, variable) result(points)
      type(grid_t), intent(in) :: g
      type(variable_t), intent(in) :: variable
      integer, allocatable :: points(:)

      if (variable%x == 'nc') then
         points = g%faces(:g%u_faces)%i + (g%faces(:g%u_faces)%j - 1)*(g%nx + 1)
      else if (variable%y == 'nr') then
         points = g%faces(g%u_faces + 1:)%i + (g%faces(g%u_faces + 1:)%j - 1)*g%nx
      else
         points = g%cells%i + (g%cells%j - 1)*g%nx
      end if
   end function wet_points
end module restart
