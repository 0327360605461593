!> Everything that one step hands to the next. All of it is in the restart files, so a restart changes no bit.
module state
   use constants, only: dp, nz
   use grid, only: grid_t
   implicit none
   private
   public :: state_t, empty_state, cell_depths, face_depths

   type :: state_t
      real(dp), allocatable :: zeta(:)         !< (cell) surface elevation, m
      real(dp), allocatable :: transport(:)    !< (0:face) depth-integrated current, m2/s
      real(dp), allocatable :: velocity(:, :)  !< (nz, 0:face) m/s
      real(dp), allocatable :: w(:, :)         !< (0:nz, cell) velocity up through the sigma surfaces, m/s
      real(dp), allocatable :: tke(:, :)       !< (0:nz, cell) turbulent kinetic energy, m2/s2
      real(dp), allocatable :: temp(:, :)      !< (nz, cell) degC
      real(dp), allocatable :: tsm(:, :)       !< (nz, cell) suspended matter, mg/l, which is g/m3
      real(dp), allocatable :: bed(:)          !< (cell) erodible matter on the bed, g/m2
   end type state_t

contains

   function empty_state(g) result(s)
      type(grid_t), intent(in) :: g
      type(state_t) :: s

      associate (cells => size(g%cells), faces => size(g%faces))
         allocate (s%zeta(cells), s%transport(0:faces), s%velocity(nz, 0:faces), s%w(0:nz, cells), &
                   s%tke(0:nz, cells), s%temp(nz, cells), s%tsm(nz, cells), s%bed(cells), source=0.0_dp)
      end associate
   end function empty_state

   pure function cell_depths(g, s) result(depth)
      type(grid_t), intent(in) :: g
      type(state_t), intent(in) :: s
      real(dp) :: depth(size(g%cells))

      depth = g%cells%depth + s%zeta
   end function cell_depths

   pure function face_depths(g, s) result(depth)
      type(grid_t), intent(in) :: g
      type(state_t), intent(in) :: s
      real(dp) :: depth(size(g%faces))

      depth = g%faces%depth + (s%zeta(g%faces%behind) + s%zeta(g%faces%ahead))/2
   end function face_depths
end module state
