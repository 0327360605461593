!> Kinds and physical constants, in SI units.
module constants
   use, intrinsic :: iso_fortran_env, only: dp => real64, i8 => int64
   implicit none
   public

   !> Sigma layers of equal thickness; 1 is at the bottom. Known at compile time, so that column loops vectorize.
   integer, parameter :: nz = 20

   real(dp), parameter :: pi = acos(-1.0_dp), degree = pi/180
   real(dp), parameter :: day = 86400
   real(dp), parameter :: gravity = 9.81_dp
   real(dp), parameter :: earth_rotation = 7.2921e-5_dp
   real(dp), parameter :: von_karman = 0.4_dp
   real(dp), parameter :: water_density = 1000
   real(dp), parameter :: heat_capacity = 4186*water_density  !< J/m3/K
end module constants
