# make [PG_CONFIG=...] [TARGET=paper] [WITHOUT="guard ..."] [TRACE=1] [SANITIZE=1]
#      [SWITCHES=1]
#
# The default is the hardened build with every guard on.  The other options
# make builds for testing; do not install them.

PG_CONFIG ?= pg_config
TARGET = hardened
WITHOUT =

MODULE_big = epistemic
OBJS = epistemic.o
EXTENSION = epistemic
DATA = epistemic--1.0.sql epistemic--1.0--1.1.sql epistemic--1.1--1.2.sql
EXTRA_CLEAN = .build-flags

# Tests named common_* hold for both builds.
here := $(dir $(firstword $(MAKEFILE_LIST)))
tests = $(sort $(basename $(notdir $(wildcard $(here)$(1)/common_* $(here)$(1)/$(TARGET)_*))))
REGRESS = setup $(call tests,sql)
ISOLATION = $(call tests,specs)
ISOLATION_OPTS = --load-extension=epistemic

ifeq ($(filter $(TARGET),hardened paper),)
$(error TARGET is "$(TARGET)"; it must be hardened or paper)
endif

guards := $(shell sed -n 's/^EPISTEMIC_GUARD.\([a-z_]*\),.*/\1/p' $(here)guards.h)
ifneq ($(filter-out $(guards),$(WITHOUT)),)
$(error no guard is named "$(filter-out $(guards),$(WITHOUT))"; the guards are: $(guards))
endif

PG_CPPFLAGS = -DEPISTEMIC_HARDENED=$(if $(filter hardened,$(TARGET)),1,0) \
	-DEPISTEMIC_WITHOUT="$(foreach guard,$(WITHOUT),GUARD_BIT_$(guard)+)0" \
	$(if $(filter 1,$(TRACE)),-DEPISTEMIC_TRACE)

ifeq ($(filter 18%,$(word 2,$(shell $(PG_CONFIG) --version))),)
$(error "$(PG_CONFIG)" is not the pg_config of PostgreSQL 18; set PG_CONFIG)
endif

PGXS := $(shell $(PG_CONFIG) --pgxs)
include $(PGXS)
include $(here)compiler.mk

# A change of options must rebuild, or a mutant could be installed by mistake.
epistemic.o: .build-flags $(wildcard $(here)*.h $(addprefix $(here),common/*.[ch] $(TARGET)/*.[ch]))

.build-flags: FORCE
	@echo '$(CPPFLAGS) $(CFLAGS)' | cmp -s - $@ || echo '$(CPPFLAGS) $(CFLAGS)' > $@

.PHONY: FORCE
