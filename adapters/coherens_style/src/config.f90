!> What the central input file says, checked and in SI units. The keys are described in `adapter.yaml`.
module config
   use calendar, only: parse_time
   use constants, only: dp, i8, day, degree, earth_rotation
   use errlog, only: abort_run
   use input_file, only: input_t, read_input
   implicit none
   private
   public :: config_t, read_config

   type :: config_t
      integer(i8) :: start, step_ms
      integer :: steps                        !< 3-D steps in the window
      integer :: substeps                     !< barotropic steps in each
      integer, allocatable :: record_steps(:)  !< 3-D steps after which a restart record is written
      real(dp) :: dt, dt_barotropic
      real(dp) :: latitude, longitude, coriolis
      real(dp) :: bed_roughness, horizontal_viscosity, background_mixing
      real(dp) :: wind_speed, wind_direction, wind_variability, storm_speed, storm_interval, wind_delay
      real(dp) :: sunlight, light_depth, heat_loss, heat_exchange, air_temp, air_temp_swing
      real(dp) :: south_discharge, east_discharge, river_tsm
      real(dp) :: settling_speed, erosion_rate, critical_stress
   end type config_t

contains

   function read_config(path) result(cfg)
      character(*), intent(in) :: path
      type(config_t) :: cfg
      type(input_t) :: input

      input = read_input(path)
      call read_clock(input, cfg)

      cfg%latitude = input%number('LATITUDE')*degree
      cfg%longitude = input%number('LONGITUDE')*degree
      cfg%coriolis = 2*earth_rotation*sin(cfg%latitude)
      cfg%bed_roughness = input%amount('BED_ROUGHNESS')
      cfg%horizontal_viscosity = input%amount('HORIZONTAL_VISCOSITY')
      cfg%background_mixing = input%amount('BACKGROUND_MIXING')

      cfg%wind_speed = input%amount('WIND_SPEED')
      cfg%wind_direction = input%number('WIND_DIRECTION')*degree
      cfg%wind_variability = input%amount('WIND_VARIABILITY')
      cfg%storm_speed = input%amount('STORM_SPEED')
      cfg%storm_interval = positive('STORM_INTERVAL')*day
      cfg%wind_delay = input%number('WIND_DELAY')*day

      cfg%sunlight = input%amount('SUNLIGHT')
      cfg%light_depth = positive('LIGHT_DEPTH')
      cfg%heat_loss = input%number('HEAT_LOSS')
      cfg%heat_exchange = input%amount('HEAT_EXCHANGE')
      cfg%air_temp = input%number('AIR_TEMP')
      cfg%air_temp_swing = input%amount('AIR_TEMP_SWING')

      cfg%south_discharge = input%amount('SOUTH_DISCHARGE')
      cfg%east_discharge = input%amount('EAST_DISCHARGE')
      cfg%river_tsm = input%amount('RIVER_TSM')

      cfg%settling_speed = input%amount('SETTLING_SPEED')/day
      cfg%erosion_rate = input%amount('EROSION_RATE')/day
      cfg%critical_stress = positive('CRITICAL_STRESS')
      call input%refuse_unused()

   contains

      real(dp) function positive(key)
         character(*), intent(in) :: key

         positive = input%number(key)
         if (positive <= 0) call abort_run(path//': '//key//' must be positive')
      end function positive
   end function read_config

   subroutine read_clock(input, cfg)
      type(input_t), intent(inout) :: input
      type(config_t), intent(inout) :: cfg
      integer(i8) :: window, substep_ms

      cfg%start = parse_time(input%text('CSTARTDATETIME'))
      window = parse_time(input%text('CENDDATETIME')) - cfg%start
      if (window <= 0) call refuse('CENDDATETIME must come after CSTARTDATETIME')

      cfg%dt_barotropic = input%number('DELT2D')
      substep_ms = nint(1000*cfg%dt_barotropic, i8)
      if (substep_ms < 1 .or. abs(1000*cfg%dt_barotropic - substep_ms) > 1e-6_dp) &
         call refuse('DELT2D must be a positive whole number of milliseconds')
      cfg%substeps = input%whole('IC3D')
      if (cfg%substeps < 1) call refuse('IC3D must be at least 1')
      cfg%dt = cfg%dt_barotropic*cfg%substeps
      cfg%step_ms = substep_ms*cfg%substeps
      if (mod(window, cfg%step_ms) /= 0) call refuse('the window is not a whole number of 3-D steps (DELT2D * IC3D)')
      cfg%steps = int(window/cfg%step_ms)

      ! NTRESTART counts barotropic steps.
      cfg%record_steps = input%wholes('NTRESTART')
      if (size(cfg%record_steps) /= input%whole('NORESTARTS')) call refuse('NTRESTART must hold NORESTARTS values')
      if (any(mod(cfg%record_steps, cfg%substeps) /= 0)) call refuse('NTRESTART must hold multiples of IC3D')
      cfg%record_steps = cfg%record_steps/cfg%substeps
      if (any(cfg%record_steps > cfg%steps)) call refuse('NTRESTART lies beyond CENDDATETIME')

   contains

      subroutine refuse(reason)
         character(*), intent(in) :: reason

         call abort_run(input%path//': '//reason)
      end subroutine refuse
   end subroutine read_clock
end module config
