!> The buoyancy of fresh water, and the pressure gradient that it causes.
module density
   use constants, only: dp, gravity, nz
   use grid, only: grid_t
   use state, only: state_t, cell_depths
   implicit none
   private
   public :: buoyancy_of, add_baroclinic_gradient

contains

   !> -g (rho - rho_max)/rho_max in m/s2, by Thiesen's formula. Water is densest near 4 degC.
   pure function buoyancy_of(temp) result(buoyancy)
      real(dp), contiguous, intent(in) :: temp(:, :)
      real(dp) :: buoyancy(nz, size(temp, 2))

      buoyancy = gravity*(temp + 288.9414_dp)*(temp - 3.9863_dp)**2/(508929.2_dp*(temp + 68.12963_dp))
   end function buoyancy_of

   !> The gradient along a sigma surface, less the part that comes from that surface's slope. The two cancel exactly
   !> where the density is linear in height; a sharp thermocline over a steep bed leaves a small false current.
   pure subroutine add_baroclinic_gradient(g, s, buoyancy, acceleration)
      type(grid_t), intent(in) :: g
      type(state_t), intent(in) :: s
      real(dp), intent(in) :: buoyancy(nz, size(g%cells))
      real(dp), intent(inout) :: acceleration(nz, size(g%faces))
      real(dp), allocatable :: pressure(:, :), height(:, :)
      real(dp) :: dz(size(g%cells))
      integer :: c, f, k
      real(dp), parameter :: layers_above(nz) = [(nz - k + 0.5_dp, k=1, nz)]

      allocate (pressure(nz, size(g%cells)), height(nz, size(g%cells)))
      dz = cell_depths(g, s)/nz
      do c = 1, size(g%cells)
         height(:, c) = s%zeta(c) - layers_above*dz(c)
         pressure(nz, c) = -(5*buoyancy(nz, c) - buoyancy(nz - 1, c))*dz(c)/8
         do k = nz - 1, 1, -1
            pressure(k, c) = pressure(k + 1, c) - (buoyancy(k, c) + buoyancy(k + 1, c))*dz(c)/2
         end do
      end do
      do f = 1, size(g%faces)
         associate (a => g%faces(f)%ahead, b => g%faces(f)%behind)
            acceleration(:, f) = acceleration(:, f) + (1/g%dx)*( &
               pressure(:, b) - pressure(:, a) + (buoyancy(:, a) + buoyancy(:, b))/2*(height(:, a) - height(:, b)))
         end associate
      end do
   end subroutine add_baroclinic_gradient
end module density
