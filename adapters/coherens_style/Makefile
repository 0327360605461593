# Builds the program `lake` in the current folder: make -f path/to/Makefile

ifeq ($(origin FC),default)
FC = gfortran
endif
FFLAGS ?= -O3
NF_CONFIG ?= nf-config

# Each unit comes after those that it uses.
units = constants errlog calendar input_file config netcdf_file grid state restart \
        weather rivers density column turbulence barotropic currents transport heat sediment lake

# Make splits file names at spaces, so the sources' folder travels through the environment to the shell, and the
# sources cannot be prerequisites. Before version 4.3, make puts a space in front of the name.
export LAKE_MAKEFILE := $(value MAKEFILE_LIST)

.PHONY: lake
lake:
	src="$$(dirname "$${LAKE_MAKEFILE# }")/src" && \
	$(FC) -std=f2018 -Wall -Wextra -ffpe-summary=none $(FFLAGS) $$($(NF_CONFIG) --fflags) \
	    $(foreach unit,$(units),"$$src/$(unit).f90") -o $@ $$($(NF_CONFIG) --flibs)
