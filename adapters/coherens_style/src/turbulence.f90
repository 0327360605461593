!> Vertical mixing from an equation for turbulent kinetic energy and an algebraic mixing length.
module turbulence
   use column, only: solve_column
   use config, only: config_t
   use constants, only: dp, nz, von_karman
   use grid, only: grid_t, west, east, south, north
   use state, only: state_t
   use weather, only: weather_t
   implicit none
   private
   public :: step_turbulence

   real(dp), parameter :: c_mu = 0.5477_dp           !< gives the law of the wall
   real(dp), parameter :: stable_limit = 0.15_dp     !< of (length*N)**2/tke; turbulence dies above Ri = 1/3
   real(dp), parameter :: least_tke = 1e-10_dp
   real(dp), parameter :: surface_roughness = 0.1_dp

contains

   !> Advances the energy, and returns the diffusivity between the layers, for momentum and tracers alike.
   pure subroutine step_turbulence(cfg, g, now, buoyancy, bed_stress, s, diffusivity)
      type(config_t), intent(in) :: cfg
      type(grid_t), intent(in) :: g
      type(weather_t), intent(in) :: now
      real(dp), intent(in) :: buoyancy(nz, size(g%cells)), bed_stress(size(g%cells))
      type(state_t), intent(inout) :: s
      real(dp), intent(out) :: diffusivity(nz - 1, size(g%cells))
      real(dp), dimension(nz - 1) :: shear2, n2, wall_length, length, tke, eddy, decay, capacity, content
      real(dp) :: u(nz), v(nz), exchange(nz), dz, surface_tke, bed_tke
      integer :: c, k
      real(dp), parameter :: height(nz - 1) = [(real(k, dp)/nz, k=1, nz - 1)]

      surface_tke = norm2(now%stress)/c_mu**2
      do c = 1, size(g%cells)
         associate (faces => g%cells(c)%faces, depth => g%cells(c)%depth + s%zeta(c))
            dz = depth/nz
            u = (s%velocity(:, faces(west)) + s%velocity(:, faces(east)))/2
            v = (s%velocity(:, faces(south)) + s%velocity(:, faces(north)))/2
            wall_length = von_karman*height*((1 - height)*depth + surface_roughness)
         end associate
         shear2 = ((u(2:) - u(:nz - 1))**2 + (v(2:) - v(:nz - 1))**2)*(1/dz**2)
         n2 = (buoyancy(2:, c) - buoyancy(:nz - 1, c))*(1/dz)
         bed_tke = bed_stress(c)/c_mu**2

         tke = max(s%tke(1:nz - 1, c), least_tke)
         length = mixing_length(wall_length, tke, n2)
         eddy = c_mu*length*sqrt(tke)
         decay = c_mu**3*sqrt(tke)/length
         ! Sinks are implicit, which keeps the energy positive. The step is far longer than an eddy's life, so
         ! dissipation takes its tangent (3/2 new - 1/2 old): with the plain lagged form the energy flips up and down.
         capacity = 1 + cfg%dt*(1.5_dp*decay + eddy*max(n2, 0.0_dp)/tke)
         content = tke + cfg%dt*(0.5_dp*decay*tke + eddy*(shear2 + max(-n2, 0.0_dp)))
         exchange(1) = eddy(1)
         exchange(2:nz - 1) = eddy(:nz - 2) + eddy(2:)
         exchange(nz) = eddy(nz - 1) + von_karman*surface_roughness*c_mu*sqrt(surface_tke)
         exchange = exchange*(cfg%dt/(2*dz**2))
         capacity(1) = capacity(1) + exchange(1)
         content(1) = content(1) + exchange(1)*bed_tke
         capacity(nz - 1) = capacity(nz - 1) + exchange(nz)
         content(nz - 1) = content(nz - 1) + exchange(nz)*surface_tke
         call solve_column(nz - 1, capacity, exchange(2:nz - 1), exchange(2:nz - 1), content, tke)
         s%tke(0, c) = bed_tke
         s%tke(1:nz - 1, c) = tke
         s%tke(nz, c) = surface_tke

         ! The last term overturns an unstable column at once, before the energy has had time to grow.
         diffusivity(:, c) = cfg%background_mixing + c_mu*mixing_length(wall_length, tke, n2)*sqrt(tke) &
                             + wall_length**2*sqrt(max(-n2, 0.0_dp))
      end do
   end subroutine step_turbulence

   elemental real(dp) function mixing_length(wall_length, tke, n2)
      real(dp), intent(in) :: wall_length, tke, n2

      mixing_length = min(wall_length, sqrt(stable_limit*tke/max(n2, 1e-20_dp)))
   end function mixing_length
end module turbulence
