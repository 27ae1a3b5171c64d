/*
 * handover.c
 *		Loaded into a server by LD_PRELOAD, so that a process that has just
 *		woken another can be held back while that one runs.  It needs nothing
 *		of PostgreSQL.
 *
 * Any scheduler may do the same, so this shows nothing that a server could not
 * do by itself.  It makes the rarer order of a race the usual one.
 *
 * PostgreSQL wakes a process that waits for a lock with SIGURG, and one that
 * waits for a lightweight lock with a semaphore.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <sched.h>
#include <semaphore.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

/*
 * A symbolic link beside the data folder, whose text is the delay in
 * milliseconds.  preload.py makes it.  Without it there is no delay.
 */
#define DELAY_LINK "../handover"

static double
milliseconds(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1e3 + now.tv_nsec / 1e6;
}

/*
 * This does not sleep.  The runner would ask the server what a sleeping
 * backend waits for, and that takes the locks which the woken process needs.
 */
static void
hand_over(void)
{
	int			saved_errno = errno;
	char		delay[16] = {0};

	if (readlink(DELAY_LINK, delay, sizeof(delay) - 1) > 0)
	{
		double		until = milliseconds() + atoi(delay);

		while (milliseconds() < until)
			sched_yield();
	}
	errno = saved_errno;
}

int
kill(pid_t pid, int number)
{
	int			result = syscall(SYS_kill, pid, number);

	if (number == SIGURG && pid != getpid())
		hand_over();
	return result;
}

int
sem_post(sem_t *semaphore)
{
	static int	(*original) (sem_t *);
	int			result;

	if (original == NULL)
		original = dlsym(RTLD_NEXT, "sem_post");
	result = original(semaphore);
	hand_over();
	return result;
}
