# Included after PGXS.  PGXS replays the flags of the compiler that built the
# server, and this one may not know them all.  One trial run names the ones
# that it refuses.
refused := $(shell LC_ALL=C $(CC) $(CFLAGS) -Werror -fsyntax-only -x c /dev/null 2>&1 \
	| sed -n -E "s/.*(unrecognized|unknown)[^']*'(-[^']*)'.*/\2/p")
override CFLAGS := $(filter-out $(refused),$(CFLAGS)) -Werror

ifeq ($(SANITIZE),1)
override CFLAGS += -g -fsanitize=undefined -fno-sanitize-recover=all -DEPISTEMIC_STRESS
endif

# Built while a run waits for it, and used for a few thousand statements.
ifeq ($(SWITCHES),1)
override CFLAGS += -O0 -DEPISTEMIC_SWITCHES
endif
