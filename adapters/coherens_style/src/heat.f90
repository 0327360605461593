!> Temperature: sunlight absorbed with depth, a steady loss, and an exchange with the air. There is no ice.
module heat
   use config, only: config_t
   use constants, only: dp, heat_capacity, nz
   use grid, only: grid_t
   use rivers, only: rivers_t
   use state, only: state_t
   use transport, only: flow_t, advect, mix_column
   use weather, only: weather_t
   implicit none
   private
   public :: step_heat

contains

   pure subroutine step_heat(cfg, g, river, now, flow, s)
      type(config_t), intent(in) :: cfg
      type(grid_t), intent(in) :: g
      type(rivers_t), intent(in) :: river
      type(weather_t), intent(in) :: now
      type(flow_t), intent(in) :: flow
      type(state_t), intent(inout) :: s
      real(dp), allocatable :: amount(:, :)
      real(dp) :: light, passing
      integer :: c, k

      allocate (amount(nz, size(g%cells)))
      ! The rivers are shallow enough to have the air's temperature.
      call advect(g, river, flow, max(now%air_temp, 0.0_dp), s%temp, amount)
      do c = 1, size(g%cells)
         light = cfg%dt*now%sunlight/heat_capacity
         passing = exp(-flow%dz(c)/cfg%light_depth)
         do k = nz, 2, -1
            amount(k, c) = amount(k, c) + light*(1 - passing)
            light = light*passing
         end do
         ! The bed returns what reaches it.
         amount(1, c) = amount(1, c) + light
         amount(nz, c) = amount(nz, c) + cfg%dt*(cfg%heat_exchange*now%air_temp - cfg%heat_loss)/heat_capacity
         call mix_column(flow, c, s%w(1:nz - 1, c), to_bed=0.0_dp, to_surface=cfg%heat_exchange/heat_capacity, &
                         amount=amount(:, c), tracer=s%temp(:, c))
      end do
   end subroutine step_heat
end module heat
