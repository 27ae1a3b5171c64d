/*-------------------------------------------------------------------------
 *
 * replica.h
 *		What replica_names.c gives replica_wire.c.
 *
 *-------------------------------------------------------------------------
 */
#ifndef EPISTEMIC_REPLICA_H
#define EPISTEMIC_REPLICA_H

#include "hardened/hardened.h"
#include "replication/walreceiver.h"

#define NO_FIELD (-1)

/* A table of the publisher's.  Names are quoted and have their schema. */
typedef struct RemoteTable
{
	Oid			oid;
	char	   *name;
	char	   *root;			/* of its tree of partitions, if known */
	int			relation_field; /* for a log, where its rows have "relation" */
} RemoteTable;

extern RemoteTable *find_remote_table(Oid remote_oid);
extern RemoteTable *remember_remote_table(Oid remote_oid, const char *name);
extern void fetch_remote_tables(WalReceiverConn *connection);
extern Oid	local_table_named(const char *name);
extern Oid	translate_remote_oid(Oid remote_oid);
extern Oid	translate_remote_name(const char *name);
extern char *translations_as_json(void);

#endif							/* EPISTEMIC_REPLICA_H */
