/*
 * mapping.h
 *		Maps a file that the server's processes and the fuzzer all share.
 *
 * A write to it is in the file at once, so a backend that crashes or is killed
 * loses nothing.  The file lies beside the data directory, where no backup
 * copies it.  It is sparse, and only the pages that are written take room.
 */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

/* NULL on failure, and in any program but the server, such as one that make runs. */
static void *
map_shared(const char *name, const char *suffix, size_t bytes)
{
	int			saved_errno = errno;
	char		path[512];
	int			fd = -1;
	void	   *map = MAP_FAILED;

	snprintf(path, sizeof(path), "../%s.%s", name, suffix);
	if (access("PG_VERSION", F_OK) == 0)
		fd = open(path, O_RDWR | O_CREAT, 0600);
	if (fd >= 0)
	{
		if (ftruncate(fd, (off_t) bytes) == 0)
			map = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
		close(fd);
	}
	errno = saved_errno;
	return map == MAP_FAILED ? NULL : map;
}
