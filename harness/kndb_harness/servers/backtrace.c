/*
 * backtrace.c
 *		Loaded into a server by LD_PRELOAD, so that a process that is about to
 *		die of a signal writes its stack to the log.  It needs nothing of
 *		PostgreSQL.
 *
 * crashes.py reads the lines.  dladdr() and dprintf() are not safe in a signal
 * handler; the alarm ends a process that gets stuck in one.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <execinfo.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

#define FRAMES 40
#define OWN_FRAMES 2			/* the handler, and the kernel's way back from it */

static char spare_stack[1 << 16];	/* the signal may be that of a full stack */

static void
write_stack(int number)
{
	void	   *frames[FRAMES];
	int			count;

	signal(SIGALRM, SIG_DFL);
	alarm(2);
	count = backtrace(frames, FRAMES);
	for (int i = OWN_FRAMES; i < count; i++)
	{
		/* An outer frame's address is that of the instruction after its call. */
		char	   *address = (char *) frames[i] - (i > OWN_FRAMES);
		Dl_info		found;

		if (dladdr(address, &found) != 0 && found.dli_fname != NULL)
			dprintf(STDERR_FILENO, "kndb-frame %d %tx %s %s\n", (int) getpid(),
					address - (char *) found.dli_fbase,
					found.dli_sname != NULL ? found.dli_sname : "?", found.dli_fname);
	}
	raise(number);
}

__attribute__((constructor))
static void
install(void)
{
	static const int fatal[] = {SIGSEGV, SIGBUS, SIGILL, SIGABRT};
	stack_t		stack = {.ss_sp = spare_stack, .ss_size = sizeof(spare_stack)};
	struct sigaction action = {.sa_handler = write_stack, .sa_flags = SA_ONSTACK | SA_RESETHAND};
	void	   *frame;

	/* The first call loads the unwinder, which takes a sound heap. */
	backtrace(&frame, 1);
	sigaltstack(&stack, NULL);
	for (size_t i = 0; i < sizeof(fatal) / sizeof(fatal[0]); i++)
		sigaction(fatal[i], &action, NULL);
}
