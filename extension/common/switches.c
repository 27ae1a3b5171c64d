/*-------------------------------------------------------------------------
 *
 * switches.c
 *		Turns guards off at run time.  Only built with SWITCHES=1.
 *
 * A test tool learns which guard stops a script by running it without each.
 * That would take a build and a server for every set of guards.  Here it
 * writes a bit for each, in the order of guards.h, into a file in the data
 * directory, and every backend heeds that from its next statement on.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include "epistemic.h"
#include "parser/analyze.h"

#define SWITCHES_FILE "epistemic_switches"

uint32		guards_switched_off;

static volatile uint32 *switches;
static post_parse_analyze_hook_type analyzed_before_switches;

static void
heed_switches(ParseState *state, Query *query, JumbleState *jumble)
{
	if (guards_switched_off != *switches)
	{
		guards_switched_off = *switches;
		install_callbacks();
	}
	if (analyzed_before_switches != NULL)
		analyzed_before_switches(state, query, jumble);
}

void
switches_initialize(void)
{
	int			fd = open(SWITCHES_FILE, O_RDWR | O_CREAT, 0600);
	void	   *map = MAP_FAILED;

	if (fd >= 0 && ftruncate(fd, sizeof(uint32)) == 0)
		map = mmap(NULL, sizeof(uint32), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	if (map == MAP_FAILED)
		ereport(ERROR,
				errcode_for_file_access(),
				errmsg("could not map \"%s\": %m", SWITCHES_FILE));
	close(fd);

	switches = map;
	analyzed_before_switches = post_parse_analyze_hook;
	post_parse_analyze_hook = heed_switches;
}
