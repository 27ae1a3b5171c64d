# A module for tests only: it calls table access method callbacks directly.

PG_CONFIG ?= pg_config

MODULES = epistemic_probe
EXTENSION = epistemic_probe
DATA = epistemic_probe--1.0.sql

here := $(dir $(firstword $(MAKEFILE_LIST)))
PGXS := $(shell $(PG_CONFIG) --pgxs)
include $(PGXS)
include $(here)../compiler.mk
