/*-------------------------------------------------------------------------
 *
 * replica_wire.c
 *		Makes the records that a subscription carries name the subscriber's tables.
 *
 * A record's relation is a regclass.  In binary form that is the publisher's
 * OID, which means nothing here.  As text it is a name, and one that we do not
 * have would stop the subscription.  The worker converts the value, and looks
 * for the old row of an update or a delete, before any trigger or hook is
 * called.  So we stand between the worker and its connection, and put our own
 * OID in each record before the worker reads it.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/xact.h"
#include "hardened/replica.h"
#include "libpq/pqformat.h"
#include "parser/parser.h"
#include "replication/logicalproto.h"
#include "replication/logicalworker.h"
#include "replication/worker_internal.h"
#include "utils/builtins.h"
#include "utils/inval.h"
#include "utils/memutils.h"

#define RELATION_COLUMN "relation"
#define FIRST_SERVER_VERSION 180000

/* A message of changes starts with this byte, two positions in the WAL and a time. */
#define WAL_DATA_MESSAGE 'w'
#define WAL_DATA_HEADER_SIZE (1 + 3 * (int) sizeof(int64))

/* How PostgreSQL's command for a first copy starts if it has a query, and how it ends but for options. */
#define COPY_QUERY_START "COPY ("
#define COPY_END ") TO STDOUT"

static WalReceiverFunctionsType real_connection;
static WalReceiverFunctionsType watched_connection;
static MemoryContext message_context;	/* exists once changes are being sent */
static bool in_streamed_block;	/* if so, each change has a transaction ID */

/* Between two of the publisher's transactions, the worker is in none.  Returns whether we began one. */
static bool
begin_lookups(void)
{
	MemoryContext context = CurrentMemoryContext;
	bool		begins = !IsTransactionState();

	if (begins)
		StartTransactionCommand();
	else
		AcceptInvalidationMessages();
	MemoryContextSwitchTo(context);
	return begins;
}

static void
end_lookups(bool began)
{
	MemoryContext context = CurrentMemoryContext;

	if (began)
		CommitTransactionCommand();
	MemoryContextSwitchTo(context);
}

static void
read_description(StringInfo message)
{
	LogicalRepRelation *described = logicalrep_read_rel(message);
	RemoteTable *table = remember_remote_table(described->remoteid,
											   quote_qualified_identifier(described->nspname, described->relname));
	bool		began;
	bool		is_log;

	table->relation_field = NO_FIELD;
	if (strcmp(described->nspname, EPISTEMIC_NAME) != 0)
		return;

	began = begin_lookups();
	is_log = MEMBER_IS_LOG(member_of(local_table_named(table->name)));
	end_lookups(began);
	for (int field = 0; is_log && field < described->natts; field++)
	{
		if (strcmp(described->attnames[field], RELATION_COLUMN) == 0)
			table->relation_field = field;
	}
}

/* As text, whatever form it came in: a regclass can be given as a number. */
static void
send_translated(StringInfo out, char form, StringInfo value)
{
	bool		began = begin_lookups();
	Oid			relid;
	char	   *digits;

	if (form == LOGICALREP_COLUMN_BINARY)
		relid = translate_remote_oid(pq_getmsgint(value, sizeof(Oid)));
	else
		relid = translate_remote_name(pnstrdup(value->data, value->len));
	end_lookups(began);

	digits = psprintf("%u", relid);
	pq_sendbyte(out, LOGICALREP_COLUMN_TEXT);
	pq_sendint32(out, strlen(digits));
	pq_sendbytes(out, digits, strlen(digits));
}

/* A row is a byte that says whether it is the old or the new one, a count and the fields. */
static void
translate_row(StringInfo message, StringInfo out, int relation_field)
{
	int			fields;

	pq_sendbyte(out, pq_getmsgbyte(message));
	fields = pq_getmsgint(message, sizeof(int16));
	pq_sendint16(out, fields);
	for (int field = 0; field < fields; field++)
	{
		int			start = message->cursor;
		char		form = pq_getmsgbyte(message);
		StringInfoData value = {0};

		if (form == LOGICALREP_COLUMN_TEXT || form == LOGICALREP_COLUMN_BINARY)
		{
			value.len = pq_getmsgint(message, sizeof(int32));
			value.data = unconstify(char *, pq_getmsgbytes(message, value.len));
		}
		if (field == relation_field && value.data != NULL)
			send_translated(out, form, &value);
		else
			pq_sendbytes(out, message->data + start, message->cursor - start);
	}
}

/* The cursor is at the table's OID, after which come one or two rows. */
static void
translate_change(StringInfo message)
{
	RemoteTable *table = find_remote_table(pq_getmsgint(message, sizeof(Oid)));
	StringInfoData out;

	if (table == NULL || table->relation_field == NO_FIELD)
		return;
	initStringInfo(&out);
	pq_sendbytes(&out, message->data, message->cursor);
	while (message->cursor < message->len)
		translate_row(message, &out, table->relation_field);
	*message = out;
}

static void
translate_message(StringInfo message)
{
	LogicalRepMsgType type = pq_getmsgbyte(message);

	switch (type)
	{
		case LOGICAL_REP_MSG_STREAM_START:
		case LOGICAL_REP_MSG_STREAM_STOP:
			in_streamed_block = type == LOGICAL_REP_MSG_STREAM_START;
			break;
		case LOGICAL_REP_MSG_RELATION:
		case LOGICAL_REP_MSG_INSERT:
		case LOGICAL_REP_MSG_UPDATE:
		case LOGICAL_REP_MSG_DELETE:
			if (in_streamed_block)
				(void) pq_getmsgint(message, sizeof(TransactionId));
			if (type == LOGICAL_REP_MSG_RELATION)
				read_description(message);
			else
				translate_change(message);
			break;
		default:
			break;
	}
}

/* As with the real function, the buffer lasts until the next call. */
static int
receive_translated(WalReceiverConn *connection, char **buffer, pgsocket *wait_socket)
{
	int			length = (real_connection.walrcv_receive) (connection, buffer, wait_socket);
	StringInfoData message;
	MemoryContext caller;

	if (message_context == NULL || length <= WAL_DATA_HEADER_SIZE || (*buffer)[0] != WAL_DATA_MESSAGE)
		return length;

	MemoryContextReset(message_context);
	caller = MemoryContextSwitchTo(message_context);
	initReadOnlyStringInfo(&message, *buffer, length);
	message.cursor = WAL_DATA_HEADER_SIZE;
	translate_message(&message);
	MemoryContextSwitchTo(caller);

	*buffer = message.data;
	return message.len;
}

static bool
start_translating(WalReceiverConn *connection, const WalRcvStreamOptions *options)
{
	bool		began = begin_lookups();

	/* An older publisher has no epistemic tables, and may not understand the question. */
	if (OidIsValid(member_oid_if_any(MEMBER_EVICTED_FACT)) && walrcv_server_version(connection) >= FIRST_SERVER_VERSION)
		fetch_remote_tables(connection);
	end_lookups(began);

	if (message_context == NULL)
		message_context = AllocSetContextCreate(TopMemoryContext, "epistemic message", ALLOCSET_DEFAULT_SIZES);
	return (real_connection.walrcv_startstreaming) (connection, options);
}

static List *
copied_columns(CopyStmt *copy)
{
	List	   *names = NIL;

	if (copy->query == NULL)
		return copy->attlist;
	foreach_node(ResTarget, target, castNode(SelectStmt, copy->query)->targetList)
		names = lappend(names, linitial(castNode(ColumnRef, target->val)->fields));
	return names;
}

/* For the first copy, the publisher does the translating.  An oid and a regclass are sent alike. */
static char *
translating_copy(const char *command)
{
	CopyStmt   *copy = castNode(CopyStmt, linitial_node(RawStmt, raw_parser(command, RAW_PARSE_DEFAULT))->stmt);
	const char *end = NULL;
	StringInfoData sql;

	for (const char *next = strstr(command, COPY_END); next != NULL; next = strstr(next + 1, COPY_END))
		end = next;
	if (end == NULL)
		return pstrdup(command);	/* it has no columns */

	initStringInfo(&sql);
	appendStringInfoString(&sql, COPY_QUERY_START "SELECT ");
	foreach_node(String, column, copied_columns(copy))
	{
		if (foreach_current_index(column) > 0)
			appendStringInfoString(&sql, ", ");
		if (strcmp(column->sval, RELATION_COLUMN) == 0)
			appendStringInfo(&sql, "CASE WHEN relation IS NOT NULL "
							 "THEN coalesce('%s'::jsonb ->> relation::oid::text, '0')::oid END",
							 translations_as_json());
		else
			appendStringInfoString(&sql, quote_identifier(column->sval));
	}

	if (copy->query == NULL)
		appendStringInfo(&sql, " FROM ONLY %s",
						 quote_qualified_identifier(copy->relation->schemaname, copy->relation->relname));
	else
	{
		const char *query = command + strlen(COPY_QUERY_START);

		appendStringInfo(&sql, " FROM (%s) published", pnstrdup(query, end - query));
	}
	appendStringInfoString(&sql, end);
	return sql.data;
}

static WalRcvExecResult *
execute_translating(WalReceiverConn *connection, const char *command, const int columns, const Oid *types)
{
	if (am_tablesync_worker() && strncmp(command, "COPY ", strlen("COPY ")) == 0 &&
		MEMBER_IS_LOG(member_of(MyLogicalRepWorker->relid)))
	{
		fetch_remote_tables(connection);
		command = translating_copy(command);
	}
	return (real_connection.walrcv_exec) (connection, command, columns, types);
}

/* A worker commits once between loading the connection's library and connecting. */
static void
watch_connection(XactEvent event, void *argument)
{
	if (!IsLogicalWorker() || WalReceiverFunctions == NULL || real_connection.walrcv_receive != NULL)
		return;
	real_connection = watched_connection = *WalReceiverFunctions;
	watched_connection.walrcv_exec = execute_translating;
	watched_connection.walrcv_startstreaming = start_translating;
	watched_connection.walrcv_receive = receive_translated;
	WalReceiverFunctions = &watched_connection;
}

void
replica_wire_initialize(void)
{
	RegisterXactCallback(watch_connection, NULL);
}
