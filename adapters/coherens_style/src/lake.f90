!> A COHERENS-style lake: hydrostatic and Boussinesq, on a C-grid with sigma layers and a split free surface.
!> It shares COHERENS's file conventions and none of its code.
program lake
   use calendar, only: format_time
   use config, only: config_t, read_config
   use constants, only: dp, i8, nz
   use currents, only: bed_stresses, drag_coefficient, step_currents
   use density, only: buoyancy_of
   use errlog, only: abort_run, delete_errlog, open_errlog
   use grid, only: grid_t, read_grid
   use heat, only: step_heat
   use input_file, only: read_title
   use restart, only: output_t, close_output, create_output, read_restart, write_record
   use rivers, only: rivers_t, place_rivers
   use sediment, only: step_sediment
   use state, only: state_t, cell_depths
   use transport, only: flow_t, empty_flow, is_transportable
   use turbulence, only: step_turbulence
   use weather, only: weather_t, weather_at
   implicit none

   call run(read_title())

contains

   subroutine run(title)
      character(*), intent(in) :: title
      type(config_t) :: cfg
      type(grid_t) :: g
      type(rivers_t) :: river
      type(state_t) :: s
      type(flow_t) :: flow
      type(output_t) :: output
      real(dp), allocatable :: drag(:)
      integer(i8) :: time
      integer :: step

      call open_errlog(title)
      cfg = read_config(title//'.cifmod')
      g = read_grid('grid.nc')
      s = read_restart(title, g, cfg%start)
      river = place_rivers(cfg, g)
      flow = empty_flow(g, cfg%dt)
      allocate (drag, source=drag_coefficient(cfg, g%faces%depth))

      output = create_output(title, g)
      do step = 0, cfg%steps
         time = cfg%start + step*cfg%step_ms
         if (any(cfg%record_steps == step)) call write_record(output, g, s, time)
         if (step < cfg%steps) call advance(cfg, g, river, drag, time, flow, s)
      end do
      call close_output(output)
      call delete_errlog()
   end subroutine run

   subroutine advance(cfg, g, river, drag, time, flow, s)
      type(config_t), intent(in) :: cfg
      type(grid_t), intent(in) :: g
      type(rivers_t), intent(in) :: river
      real(dp), intent(in) :: drag(size(g%faces))
      integer(i8), intent(in) :: time
      type(flow_t), intent(inout) :: flow
      type(state_t), intent(inout) :: s
      type(weather_t) :: now
      real(dp), allocatable :: buoyancy(:, :)
      real(dp) :: bed_stress(size(g%cells))

      now = weather_at(cfg, time + cfg%step_ms/2)
      allocate (buoyancy(nz, size(g%cells)))
      buoyancy(:, :) = buoyancy_of(s%temp)
      bed_stress = bed_stresses(g, s, drag)
      call step_turbulence(cfg, g, now, buoyancy, bed_stress, s, flow%diffusivity)

      flow%old_dz = cell_depths(g, s)/nz
      call step_currents(cfg, g, river, now, drag, buoyancy, flow%diffusivity, s, flow%flux)
      flow%dz = cell_depths(g, s)/nz
      if (.not. is_transportable(g, river, flow)) call abort_run('unstable at '//format_time(time)// &
         ': a cell ran dry, or the currents are too fast for the step. Check the initial state, or lower DELT2D')

      call step_heat(cfg, g, river, now, flow, s)
      call step_sediment(cfg, g, river, now, flow, bed_stress, s)
   end subroutine advance
end program lake
