/*-------------------------------------------------------------------------
 *
 * update.h
 *		What the checks around ALTER EXTENSION epistemic UPDATE share.
 *
 *-------------------------------------------------------------------------
 */
#ifndef EPISTEMIC_UPDATE_H
#define EPISTEMIC_UPDATE_H

#include "hardened/hardened.h"

/* What a look at the database has found.  Both lists are of sentences. */
typedef struct Inspection
{
	List	   *faults;			/* stop the update */
	List	   *doubts;			/* are only reported */
} Inspection;

/* update.c */
extern Version installed_version(void);
extern bool has_untrusted_owner(const ObjectAddress *object);
extern void note_fault(Inspection *inspection, const ObjectAddress *object, const char *fault);

/* update_members.c */
extern List *list_members(void);
extern bool is_name_of_our_function(const char *name);
extern bool member_is_restricted(const ObjectAddress *member);
extern void inspect_members(Inspection *inspection, List *members);

/* update_parts.c */
extern void inspect_parts(Inspection *inspection, const ObjectAddress *member);
extern void inspect_schema(Inspection *inspection);
extern void inspect_event_triggers(Inspection *inspection);

/* update_rights.c */
extern void take_back_rights(List *members, ObjectAddresses *were_untrusted);

#endif							/* EPISTEMIC_UPDATE_H */
