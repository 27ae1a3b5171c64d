/*-------------------------------------------------------------------------
 *
 * hardened.h
 *		Declarations private to the hardened build.
 *
 *-------------------------------------------------------------------------
 */
#ifndef EPISTEMIC_HARDENED_H
#define EPISTEMIC_HARDENED_H

#include "access/genam.h"
#include "access/heapam.h"
#include "access/itup.h"
#include "catalog/objectaddress.h"
#include "common/cryptohash.h"
#include "common/sha2.h"
#include "epistemic.h"
#include "nodes/parsenodes.h"
#include "storage/lock.h"
#include "tcop/cmdtag.h"
#include "utils/jsonb.h"

#define SLOT_INDEX_METHOD "epistemic_slot"

/* The columns of a slot index, numbered from zero. */
enum
{
	KEY_ENTITY,
	KEY_ATTRIBUTE,				/* stored as a hash */
	KEY_SYS_TIME,				/* stored as KEY_LIVE or KEY_CLOSED */
	KEY_VALID_TIME,				/* stored as its start, called the position */
	KEY_COLUMNS,
};

#define KEY_LIVE	0
#define KEY_CLOSED	1

typedef struct SlotKey
{
	Datum		column[KEY_COLUMNS];
} SlotKey;

/* The layout of every leaf entry: there are no nulls and no posting lists. */
typedef struct LeafEntry
{
	IndexTupleData header;
	int32		entity;
	int32		attribute;
	int64		state;
	int64		position;
} LeafEntry;

typedef enum LeafAnswer
{
	LEAF_NO_ENTRY,
	LEAF_FOUND,
	LEAF_FOUND_ALONE,			/* and no other entry has its position */
	LEAF_FOUND_FIRST,			/* and there is none before it */
	LEAF_CANNOT_TELL,			/* the answer is on another page */
} LeafAnswer;

/* Of the extension's SQL objects in a database. */
typedef enum Version
{
	VERSION_NONE,
	VERSION_1_0,
	VERSION_1_1,
	VERSION_1_2,
} Version;

/* The extension's own objects.  Version 1.0 has no MEMBER_ERASURE. */
typedef enum Member
{
	MEMBER_EVICTED_FACT,
	MEMBER_CORRECTED_FACT,
	MEMBER_ERASURE,
	MEMBER_SOURCE_REGISTRY,
	MEMBER_SLOT_KIND,
	MEMBER_EVICTED_SEQUENCE,
	MEMBER_CORRECTED_SEQUENCE,
	MEMBER_DERIVED_WRITER,		/* types from here on */
	MEMBER_MEASURED_WRITER,
	MEMBER_KIND_TYPE,
	MEMBER_NONE,
} Member;

#define MEMBER_IS_LOG(member)	((member) <= MEMBER_ERASURE)
#define MEMBER_IS_TABLE(member)	((member) <= MEMBER_SLOT_KIND)

/* In a log, values that are too large or too deep read like this. */
#define NOT_RECORDED "(not recorded)"
#define DEEPEST_RECORDED_VALUE 1000

/* Who is writing. */
typedef struct Writer
{
	Oid			role;
	NameData	name;
	Kind		highest_kind;
	bool		superuser;
	bool		replicating;	/* applying a subscription's changes */
	bool		restoring;		/* playing back a dump */
} Writer;

/* A row of the table, in memory of our own. */
typedef struct StoredRow
{
	HeapTuple	tuple;
	Datum	   *values;
	bool	   *isnull;
	Fact		fact;
} StoredRow;

/* A search passes a few entries of replaced rows faster than it could note them. */
#define FEW_REPLACED_ROWS 8

/* A row that has lost.  One write can have millions, so it holds no data. */
typedef struct Eviction
{
	ItemPointerData loser;		/* its last live version */
	ItemPointerData closed;
	ItemPointerData winner;
	uint8		reason;			/* a Reason */
	bool		ours;			/* did this transaction write the loser? */
	bool		needs_lock;
	bool		indexed;		/* does the executor see to the closed version? */
} Eviction;

/* One call of a write callback, from begin_write() to end_write(). */
typedef struct Write
{
	Relation	rel;
	CommandId	cid;
	Writer		writer;
	bool		last_writer_wins;
	bool		has_other_indexes;
	List	   *slot_indexes;	/* all that take entries; the first is searchable */
	List	   *ancestors;		/* OIDs, the parent first */
	Eviction   *evictions;		/* not yet recorded */
	int64		eviction_count;
	int64		eviction_room;
	MemoryContext context;
	MemoryContext scratch;		/* holds one stored row at a time */
	MemoryContext caller_context;
} Write;

/* The arguments of tuple_update. */
typedef struct Replacement
{
	ItemPointer old;
	Snapshot	snapshot;
	Snapshot	crosscheck;
	bool		wait;
	TM_FailureData *failure;
	LockTupleMode *lockmode;
	TU_UpdateIndexes *update_indexes;
} Replacement;

/* A row that asks to become live. */
typedef struct Candidate
{
	TupleTableSlot *slot;
	Fact		fact;
	SlotKey		key;
	bool		stored;			/* is it in the heap yet? */
	bool		entered;		/* and in the slot index? */
	int			options;		/* the rest is for storing it */
	BulkInsertState bistate;
	uint32		token;			/* of a speculative row */
	const Replacement *replaces;	/* of an updated row, which is locked */
} Candidate;

/* How a candidate fares.  The rows that it beats are in Write.evictions. */
typedef struct Contest
{
	TransactionId wait_for;		/* if valid, nothing is known yet */
	uint32		wait_token;		/* of that transaction's speculative row */
	bool		lost;
	Reason		reason;			/* why it lost */
} Contest;

/*
 * A utility command in progress, with its subcommands, and what it has done
 * so far to tables.  All lists are of relation OIDs.  They come from the object
 * access hook, since a name in the statement may mean another table by the end.
 */
typedef struct Command
{
	struct Command *outer;
	bool		sets_access_method;
	bool		detaches_concurrently;
	bool		changes_owner;
	bool		changes_members;	/* of an extension */
	bool		sets_replica_identity;
	bool		adds_key_or_generated;	/* a primary key or a generated column */
	Oid			enlarged_extension;
	List	   *touched;		/* to be checked when the command ends */
	List	   *adopted;		/* may have become epistemic just now */
	List	   *busy;			/* cannot take writes until it ends */
	List	   *rewrite_targets;	/* transient tables that it fills */
	List	   *relinked;		/* gained or lost a parent */
	List	   *doomed;			/* lost a partition, so must be gone too */
	List	   *dropped;		/* gone, and may have left records */
	List	   *rekeyed;		/* may need another replica identity */
} Command;

typedef struct Digest
{
	uint8		bytes[PG_SHA256_DIGEST_LENGTH];
} Digest;

/* A column's value for a log; logs.c says which type each must have. */
typedef NullableDatum Field;

/* A row of a log. */
typedef struct Record
{
	Member		member;
	Relation	log;
	HeapTuple	tuple;
	int64		id;
	TimestampTz time;
	Oid			relation;
	Name		writer;
} Record;

/* For visit_records(). */
#define ALL_TABLES NIL

typedef void (*RecordVisitor) (const Record *record, void *state);
typedef void (*RowVisitor) (Relation rel, TupleTableSlot *slot, void *state);
typedef struct Removal Removal;
typedef struct Update Update;

/* adopt.c */
extern void adopt_parent(Oid relid);
extern void apply_table_defaults(Oid relid);
extern void adjust_replica_identity(Oid relid, bool key_or_generated_added);

/* arbitrate.c */
extern void arbitrate(Write *write, Candidate *candidate);
extern void admit_unopposed(Write *write, Candidate *candidate);
extern void reserve_slot(Write *write, Candidate *candidate);

/* audit.c */
extern Oid	logged_relation(Oid relid);
extern void record_eviction(Write *write, const Eviction *eviction, const StoredRow *loser);
extern void record_correction(Write *write, TupleTableSlot *before, TupleTableSlot *after);

/* audit_id.c */
extern int64 next_audit_id(Oid sequence_oid);

/* catalog.c */
extern void catalog_initialize(void);
extern Oid	member_oid_if_any(Member member);
extern Oid	member_oid(Member member);
extern Oid	schema_of_members(void);
extern Member member_of(Oid relid);
extern bool belongs_to_us(Oid catalog, Oid object);
extern bool may_execute(Oid role, const char *function, int count, const Oid *types);
extern HeapTuple fetch_catalog_row(Oid catalog, Oid object);
extern Oid	owner_of(Oid catalog, Oid object);
extern char trigger_firing(Oid relid, const char *name);
extern bool table_is_epistemic(Oid relid);
extern bool table_was_epistemic(Oid relid);
extern bool table_holds_rows(Oid relid);
extern List *lock_table_tree(Oid relid, LOCKMODE mode);

/* command.c */
extern Command *current_command;
extern void command_initialize(void);
extern void command_note(List **list, Oid relid);
extern bool table_is_busy(Oid relid);

/* confine.c */
extern void confine_initialize(void);
extern void confine_triggered_code(void);

/* correct.c */
extern bool column_changed(TupleTableSlot *before, TupleTableSlot *after, int column);
extern TM_Result replace_row(Write *write, const Replacement *replacement, TupleTableSlot *slot);
extern TM_Result hardened_update(Relation rel, ItemPointer otid, TupleTableSlot *slot, CommandId cid,
								 Snapshot snapshot, Snapshot crosscheck, bool wait, TM_FailureData *tmfd,
								 LockTupleMode *lockmode, TU_UpdateIndexes *update_indexes);

/* cursors.c */
extern List *shield_cursors(void);
extern void release_cursors(List *shielded);

/* ddl.c */
extern bool transaction_is_committing;
extern bool needs_command_to_drop(Oid relid, int column);
extern void ddl_initialize(void);

/* dependents.c */
extern void recheck_adjusted_row(Relation rel, TupleTableSlot *slot);
extern void maintain_dependents(Relation rel, HeapTuple tuple, ItemPointer replaces);
extern void queue_delete_checks(Relation rel, ItemPointer tid);
extern bool has_replica_identity(Relation rel);
extern bool is_published_without_identity(Relation rel);
extern void require_replica_identity(Relation rel, CmdType change);

/* digest.c */
extern pg_cryptohash_ctx *digest_begin(void);
extern void digest_add(pg_cryptohash_ctx *state, const void *data, Size size);
extern Digest digest_end(pg_cryptohash_ctx *state);
extern Digest digest_of_attribute(const text *attribute);
extern Digest digest_of_image(Jsonb *image);
extern Digest digest_of_row(TupleDesc desc, const Datum *values, const bool *isnull);

/* erase.c */
extern bool may_erase(Oid role, bool live_row);

/* evict.c */
extern Eviction *add_eviction(Write *write);
extern bool lock_loser(Write *write, const Eviction *eviction, LockWaitPolicy policy);
extern void evict(Write *write, Eviction *eviction, TimestampTz end);

/* extensions.c */
extern void check_not_in_extension(Oid relid);
extern void check_new_members(Oid extension);
extern bool loosen_temporary_extensions(Oid schema);

/* incumbents.c */
extern Contest hold_contest(Write *write, const Candidate *candidate);

/* index_build.c */
extern Relation relation_stand_in(Relation rel);
extern double hardened_index_build_scan(Relation rel, Relation index, struct IndexInfo *info,
										bool allow_sync, bool anyvisible, bool progress,
										BlockNumber start, BlockNumber count,
										IndexBuildCallback callback, void *state, TableScanDesc scan);
extern void hardened_index_validate_scan(Relation rel, Relation index, struct IndexInfo *info,
										 Snapshot snapshot, struct ValidateIndexState *state);

/* index_ddl.c */
extern void ensure_slot_index(Oid relid);
extern bool absorb_create_index(IndexStmt *stmt, Oid *superseded);
extern void drop_superseded_index(Oid index);

/* insert.c */
extern void read_candidate(Candidate *candidate, TupleTableSlot *slot);
extern void hardened_insert(Relation rel, TupleTableSlot *slot, CommandId cid, int options,
							BulkInsertState bistate);
extern void hardened_multi_insert(Relation rel, TupleTableSlot **slots, int nslots, CommandId cid,
								  int options, BulkInsertState bistate);
extern void hardened_insert_speculative(Relation rel, TupleTableSlot *slot, CommandId cid, int options,
										BulkInsertState bistate, uint32 token);
extern void hardened_complete_speculative(Relation rel, TupleTableSlot *slot, uint32 token, bool succeeded);

/* log_reading.c */
extern void log_reading_initialize(void);
extern bool table_is_being_copied_out(void);

/* log_restore.c */
extern void refuse_binary_records(CopyStmt *stmt);
extern bool restore_log(CopyStmt *stmt, const char *sql, QueryCompletion *completion);

/* links.c */
extern List *dependencies_of(Relation catalog, const ObjectAddress *object, bool referenced);
extern List *links_to(const ObjectAddress *object);
extern List *links_from(const ObjectAddress *object);

/* logs.c */
extern bool log_has_its_columns(Relation rel, Member log);
extern Relation open_log(Member log, LOCKMODE mode);
extern int	log_relation_column(Member log);
extern ItemPointerData store_record(Member log, const Field *fields);
extern Jsonb *record_image(const Record *record, bool after);
extern void visit_records(Member log, List *relids, Snapshot snapshot, LOCKMODE mode,
						  RecordVisitor visit, void *state);
extern HeapTuple record_for_relation(const Record *record, Oid relation);
extern HeapTuple record_for_writer(const Record *record, Name writer);
extern void replace_record(const Record *record, HeapTuple tuple);
extern void disown_records(List *relids);
extern bool image_entity(Jsonb *image, int32 *entity);

/* own_rows.c */
extern void refuse_if_speculative(HeapTuple row);
extern TM_Result own_up_to_eviction(Relation rel, ItemPointer tid, TM_Result result, CommandId cid,
									TM_FailureData *tmfd);
extern TM_Result hardened_lock(Relation rel, ItemPointer tid, Snapshot snapshot, TupleTableSlot *slot,
							   CommandId cid, LockTupleMode mode, LockWaitPolicy wait_policy,
							   uint8 flags, TM_FailureData *tmfd);

/* placement.c */
extern void check_partition_key(Relation rel);
extern bool slot_belongs_in(Oid relid, List *ancestors, Datum entity, Datum attribute);
extern void check_placement(Write *write, const Fact *fact);
extern void check_default_partition(Oid parent);

/* planting.c */
extern void planting_initialize(void);
extern void check_not_planted(Oid catalog, Oid object);

/* preload.c */
extern void preload_initialize(void);
extern void start_without_preload(void);
extern void require_preload(void);

/* registry.c */
extern void registry_initialize(void);

/* removal.c */
extern Removal *begin_removal(void);
extern void removal_add_entity(Removal *removal, Oid relid, int32 entity, CommandId until);
extern void removal_add_row(Removal *removal, TupleDesc desc, const Datum *values, const bool *isnull);
extern void removal_follows_publisher(Removal *removal);
extern int64 remove_records(Removal *removal, List *relids);
extern void record_erasure(Oid relid, const char *reason, NullableDatum entity, NullableDatum closed_before,
						   int64 rows, int64 records);

/* replica_close.c */
extern void replica_close_initialize(void);
extern bool is_replicated_close(Write *write, TupleTableSlot *before, const Candidate *after);
extern TM_Result apply_replicated_close(Write *write, const Replacement *replacement,
										TupleTableSlot *before, Candidate *after);
extern TimestampTz end_sent_for(Write *write, const Eviction *eviction, TimestampTz otherwise);
extern void claim_closed_rows(Write *write, const Candidate *winner);

/* replica_delete.c */
extern void replica_delete_initialize(void);
extern bool accept_replicated_delete(Relation rel, ItemPointer tid);

/* replica_log.c */
extern void replica_log_initialize(void);
extern bool subscription_carries(const Writer *writer, Member log);
extern bool arrivals_are_watched(Member log);
extern void note_stand_in(Member log, Jsonb *before, ItemPointerData tid, Oid relation);

/* replica_sync.c */
extern void replica_sync_initialize(void);
extern Name provisional_writer(void);
extern bool arrival_may_pass_us_by(Member log);

/* replica_trigger.c */
extern void replica_trigger_initialize(void);

/* replica_wire.c */
extern void replica_wire_initialize(void);

/* rewrite.c */
extern bool is_rewrite_copy(Relation rel, BulkInsertState bistate);
extern void hardened_finish_bulk_insert(Relation rel, int options);
extern void hardened_copy_for_cluster(Relation old, Relation new, Relation index, bool use_sort,
									  TransactionId oldest_xmin, TransactionId *xid_cutoff,
									  MultiXactId *multi_cutoff, double *kept, double *vacuumed,
									  double *recently_dead);

/* rights.c */
extern void rights_initialize(void);
extern bool marker_is_granted(Member marker, Oid role);
extern bool table_right_is_granted(Oid relid, Oid role, AclMode rights);
extern bool may_read_all_of(Oid relid, Oid role);
extern Oid	role_that_asks(const RTEPermissionInfo *wanted);
extern bool reads_log_without_grant(const RTEPermissionInfo *wanted);
pg_noreturn extern void refuse_access(Oid relid, const char *objection);
extern void check_member_owner(Oid catalog, Oid object);

/* row_json.c */
extern Datum row_to_audit_json(TupleDesc desc, int columns, const Datum *values, const bool *isnull);

/* rows.c */
extern StoredRow *read_stored_row(Relation rel, HeapTuple tuple);
extern HeapTuple fetch_stored_tuple(Relation rel, ItemPointerData tid);
extern StoredRow *fetch_stored_row(Relation rel, ItemPointerData tid);
extern StoredRow *fetch_indexed_row(Write *write, Buffer *buffer, ItemPointerData tid, Snapshot snapshot,
									bool *all_dead);
extern StoredRow *fetch_row_we_replaced(Write *write, Buffer *buffer, ItemPointerData tid);
extern bool written_by_us(HeapTuple tuple);
extern bool replaced_by_us(HeapTuple tuple);
extern bool facts_conflict(const Fact *a, const Fact *b);
extern void visit_rows(Relation rel, Snapshot snapshot, RowVisitor visit, void *state);

/* running.c */
extern void running_initialize(void);
extern bool query_is_running(void);
extern void keep_query_serial(void);
extern void recheck_policies(Relation rel, TupleTableSlot *slot);

/* slot_index.c */
extern const FactColumn slot_key_sources[KEY_COLUMNS];
extern Datum slot_key_digest(int column, Datum value, bool isnull);
extern int64 slot_key_position(TimestampTz time);
extern SlotKey slot_key_of(const Fact *fact);
extern bool is_slot_index(Relation index);
extern Oid	find_slot_index(Relation rel);
extern void slot_index_add(Write *write, const SlotKey *key, ItemPointer tid);
extern IndexScanDesc slot_index_begin_walk(Write *write, Snapshot snapshot);
extern void slot_index_seek(IndexScanDesc scan, const SlotKey *last);
extern void slot_index_end_walk(IndexScanDesc scan);

/* slot_leaf.c */
extern void slot_leaf_initialize(void);
extern LeafEntry make_entry(const SlotKey *key, ItemPointerData tid);
extern bool entry_precedes(const LeafEntry *a, const LeafEntry *b);
extern LeafAnswer leaf_find_last(Relation index, const SlotKey *key, ItemPointer tid);
extern bool descent_finds(Relation index, LeafEntry entry);

/* slot_scan.c */
extern void slot_scan_callbacks(struct IndexAmRoutine *routine);

/* statistics.c */
extern List *discard_statistics(List *relids);
extern void renew_statistics(List *relids);

/* structure.c */
extern void check_table_shape(Relation rel);
extern void check_table_structure(Relation rel);
extern void check_may_relink(Oid relid);
extern void check_command_outcome(Command *command);

/* tie_break.c */
extern void tie_break_initialize(void);
extern bool ties_go_to_last_writer(Oid relid);

/* update.c */
extern Update *begin_update(Node *statement);
extern void end_update(Update *update);

/* vacancies.c */
extern void vacancies_initialize(void);
extern void note_vacated(Relation rel, const Fact *fact);
extern void note_covered(Relation rel, const Fact *fact);
extern void note_none_of_ours(Relation rel, const Fact *fact, int64 start, int64 end);
extern void note_occupied(Relation rel, const Fact *fact);
extern bool has_position_to_itself(Relation rel, const Fact *fact);
extern bool find_vacancy(Relation rel, const Fact *fact, int64 position, bool only_ours, int64 *start);

/* write.c */
extern void write_initialize(void);
extern void refuse_if_busy(Relation rel);
extern void begin_write(Write *write, Relation rel, CommandId cid);
extern void fresh_scratch(Write *write);
extern void end_write(Write *write);

/* writer.c */
extern void writer_initialize(void);
extern bool session_is_restoring(void);
extern bool superuser_is_restoring(void);
extern bool subscription_is_writing(void);
extern Writer current_writer(void);
extern void check_entitled(const Writer *writer, Kind kind);

#endif							/* EPISTEMIC_HARDENED_H */
