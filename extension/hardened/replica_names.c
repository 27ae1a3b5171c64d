/*-------------------------------------------------------------------------
 *
 * replica_names.c
 *		Which of the subscriber's tables a publisher's record is about.
 *
 * It is the table of the same name or, if a partition has none here, the one
 * that is named like the root of its tree.  Otherwise it is "-".
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "catalog/namespace.h"
#include "catalog/pg_type_d.h"
#include "hardened/replica.h"
#include "nodes/miscnodes.h"
#include "utils/builtins.h"
#include "utils/hsearch.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/regproc.h"

/* A replication connection has an empty search_path, so these names come with their schemas. */
#define FACT_TABLES_QUERY \
	"SELECT oid, oid::regclass::text, pg_partition_root(oid)::text FROM pg_class c " \
	"WHERE relkind IN ('r', 'p') " \
	"AND EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attname = 'ep_kind')"

static HTAB *remote_tables;		/* by the publisher's OID; lasts as long as the worker */

static HTAB *
known_remote_tables(void)
{
	HASHCTL		options = {.keysize = sizeof(Oid), .entrysize = sizeof(RemoteTable)};

	if (remote_tables == NULL)
		remote_tables = hash_create("the publisher's tables", 64, &options, HASH_ELEM | HASH_BLOBS);
	return remote_tables;
}

static void
replace_name(char **kept, const char *name)
{
	if (*kept != NULL)
		pfree(*kept);
	*kept = MemoryContextStrdup(TopMemoryContext, name);
}

RemoteTable *
find_remote_table(Oid remote_oid)
{
	return hash_search(known_remote_tables(), &remote_oid, HASH_FIND, NULL);
}

RemoteTable *
remember_remote_table(Oid remote_oid, const char *name)
{
	bool		found;
	RemoteTable *table = hash_search(known_remote_tables(), &remote_oid, HASH_ENTER, &found);

	if (!found)
		*table = (RemoteTable) {.oid = remote_oid, .relation_field = NO_FIELD};
	replace_name(&table->name, name);
	return table;
}

/* The publisher describes only the tables that it sends changes of, so we ask for the others.  Needs a transaction. */
void
fetch_remote_tables(WalReceiverConn *connection)
{
	static const Oid types[] = {OIDOID, TEXTOID, TEXTOID};
	WalRcvExecResult *result = walrcv_exec(connection, FACT_TABLES_QUERY, lengthof(types), types);
	TupleTableSlot *row;

	if (result->status != WALRCV_OK_TUPLES)
		ereport(ERROR,
				errcode(ERRCODE_CONNECTION_FAILURE),
				errmsg("could not list the publisher's epistemic tables: %s", result->err));

	row = MakeSingleTupleTableSlot(result->tupledesc, &TTSOpsMinimalTuple);
	while (tuplestore_gettupleslot(result->tuplestore, true, false, row))
	{
		RemoteTable *table;

		slot_getallattrs(row);
		if (row->tts_isnull[0] || row->tts_isnull[1])
			continue;
		table = remember_remote_table(DatumGetObjectId(row->tts_values[0]), TextDatumGetCString(row->tts_values[1]));
		if (!row->tts_isnull[2])
			replace_name(&table->root, TextDatumGetCString(row->tts_values[2]));
	}
	ExecDropSingleTupleTableSlot(row);
	walrcv_clear_result(result);
}

/* InvalidOid if there is none.  Unlike a cast to regclass, this takes no right on the schema. */
Oid
local_table_named(const char *name)
{
	ErrorSaveContext errors = {T_ErrorSaveContext};
	List	   *parts = stringToQualifiedNameList(name, (Node *) &errors);
	Oid			schema;

	if (list_length(parts) != 2)
		return InvalidOid;
	schema = get_namespace_oid(strVal(linitial(parts)), true);
	return logged_relation(get_relname_relid(strVal(lsecond(parts)), schema));
}

static Oid
local_table_for(const RemoteTable *table)
{
	Oid			relid = local_table_named(table->name);

	if (!OidIsValid(relid) && table->root != NULL)
		relid = local_table_named(table->root);
	return relid;
}

Oid
translate_remote_oid(Oid remote_oid)
{
	RemoteTable *table = find_remote_table(remote_oid);

	return table != NULL ? local_table_for(table) : InvalidOid;
}

/* Of a regclass as the publisher prints it, which is as a number if the table is gone. */
Oid
translate_remote_name(const char *name)
{
	Oid			relid;
	HASH_SEQ_STATUS each;
	RemoteTable *table;

	if (isdigit((unsigned char) name[0]))
		return translate_remote_oid(atooid(name));
	relid = local_table_named(name);
	if (OidIsValid(relid))
		return relid;

	hash_seq_init(&each, known_remote_tables());
	while ((table = hash_seq_search(&each)) != NULL)
	{
		if (!OidIsValid(relid) && strcmp(table->name, name) == 0)
			relid = local_table_for(table);
	}
	return relid;
}

/* A JSON object from the publisher's OIDs to ours. */
char *
translations_as_json(void)
{
	StringInfoData json;
	HASH_SEQ_STATUS each;
	RemoteTable *table;

	initStringInfo(&json);
	appendStringInfoString(&json, "{\"0\": 0");
	hash_seq_init(&each, known_remote_tables());
	while ((table = hash_seq_search(&each)) != NULL)
		appendStringInfo(&json, ", \"%u\": %u", table->oid, local_table_for(table));
	appendStringInfoChar(&json, '}');
	return json.data;
}
