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
#include "epistemic.h"
#include "nodes/parsenodes.h"

#define SLOT_INDEX_METHOD "epistemic_slot"

/* The columns of a slot index, numbered from zero. */
enum
{
	KEY_ENTITY,
	KEY_ATTRIBUTE,				/* stored as a hash */
	KEY_SYS_TIME,				/* stored as KEY_LIVE or KEY_CLOSED */
	KEY_VALID_TIME,				/* stored as its start */
	KEY_COLUMNS,
};

#define KEY_LIVE	0
#define KEY_CLOSED	1

typedef struct SlotKey
{
	Datum		column[KEY_COLUMNS];
} SlotKey;

typedef enum LeafAnswer
{
	LEAF_NO_ENTRY,
	LEAF_FOUND,
	LEAF_CANNOT_TELL,			/* the answer is on another page */
} LeafAnswer;

/* The extension's own objects. */
typedef enum Member
{
	MEMBER_SOURCE_REGISTRY,
	MEMBER_SLOT_KIND,
	MEMBER_EVICTED_FACT,
	MEMBER_EVICTED_SEQUENCE,
	MEMBER_CORRECTED_FACT,
	MEMBER_CORRECTED_SEQUENCE,
	MEMBER_DERIVED_WRITER,		/* types from here on */
	MEMBER_MEASURED_WRITER,
	MEMBER_KIND_TYPE,
} Member;

/* Who is writing. */
typedef struct Writer
{
	Oid			role;
	NameData	name;
	Kind		highest_kind;
	bool		superuser;
	bool		replicating;	/* applying a subscription's changes */
} Writer;

/* One call of a write callback, from begin_write() to end_write(). */
typedef struct Write
{
	Relation	rel;
	CommandId	cid;
	Writer		writer;
	bool		last_writer_wins;
	bool		has_other_indexes;
	List	   *slot_indexes;	/* all that take entries; the first is searchable */
	List	   *evictions;		/* of Eviction, not yet recorded */
	MemoryContext caller_context;
} Write;

/* A row that asks to become live. */
typedef struct Candidate
{
	TupleTableSlot *slot;
	Fact		fact;
	SlotKey		key;
	bool		stored;			/* is it in the heap yet? */
	int			options;		/* these two are for storing it */
	BulkInsertState bistate;
} Candidate;

/* A live row that a candidate overlaps. */
typedef struct Incumbent
{
	HeapTuple	tuple;
	Datum	   *values;
	bool	   *isnull;
	Fact		fact;
	Reason		reason;			/* set once it has lost */
} Incumbent;

typedef struct Eviction
{
	Incumbent  *loser;
	HeapTuple	closed;
	ItemPointerData winner;
	bool		left_to_copy;	/* will COPY index the closed version? */
} Eviction;

/*
 * A utility command in progress, with its subcommands, and what it has done
 * so far to tables.  All lists are of relation OIDs.
 */
typedef struct Command
{
	struct Command *outer;
	bool		sets_access_method;
	bool		detaches_concurrently;
	List	   *touched;		/* to be checked when the command ends */
	List	   *adopted;		/* may have become epistemic just now */
	List	   *busy;			/* cannot take writes until it ends */
	List	   *core_altered;	/* one of the nine columns was altered */
	List	   *rewrite_targets;	/* transient tables that it fills */
	List	   *relinked;		/* gained or lost a parent */
	List	   *doomed;			/* lost a partition, so must be gone too */
} Command;

/* adopt.c */
extern void run_alter_table(Oid relid, const char *action);
extern void apply_table_defaults(Oid relid);
extern void ensure_slot_index(Oid relid);
extern bool absorb_create_index(IndexStmt *stmt);

/* arbitrate.c */
extern void arbitrate(Write *write, Candidate *candidate);
extern void admit_unopposed(Write *write, Candidate *candidate);

/* audit.c */
extern void record_eviction(Write *write, const Eviction *eviction);
extern void record_correction(Write *write, TupleTableSlot *before, TupleTableSlot *after);

/* audit_id.c */
extern int64 next_audit_id(Oid sequence_oid);

/* catalog.c */
extern void catalog_initialize(void);
extern Oid	member_oid(Member member);
extern bool table_is_epistemic(Oid relid);
extern bool table_holds_rows(Oid relid);

/* command.c */
extern Command *current_command;
extern void command_initialize(void);
extern void command_note(List **list, Oid relid);
extern bool table_is_busy(Oid relid);

/* correct.c */
extern TM_Result hardened_update(Relation rel, ItemPointer otid, TupleTableSlot *slot, CommandId cid,
								 Snapshot snapshot, Snapshot crosscheck, bool wait, TM_FailureData *tmfd,
								 LockTupleMode *lockmode, TU_UpdateIndexes *update_indexes);
extern TM_Result hardened_lock(Relation rel, ItemPointer tid, Snapshot snapshot, TupleTableSlot *slot,
							   CommandId cid, LockTupleMode mode, LockWaitPolicy wait_policy,
							   uint8 flags, TM_FailureData *tmfd);

/* ddl.c */
extern void ddl_initialize(void);

/* dependents.c */
extern void recheck_adjusted_row(Relation rel, TupleTableSlot *slot);
extern void maintain_dependents(Relation rel, HeapTuple tuple, ItemPointer replaces);

/* evict.c */
extern bool lock_incumbent(Write *write, Incumbent *incumbent, LockWaitPolicy policy);
extern void evict(Write *write, Incumbent *loser, const Candidate *winner);

/* incumbents.c */
extern List *find_incumbents(Write *write, const Candidate *candidate, TransactionId *wait_for);

/* index_build.c */
extern Relation relation_stand_in(Relation rel);
extern double hardened_index_build_scan(Relation rel, Relation index, struct IndexInfo *info,
										bool allow_sync, bool anyvisible, bool progress,
										BlockNumber start, BlockNumber count,
										IndexBuildCallback callback, void *state, TableScanDesc scan);
extern void hardened_index_validate_scan(Relation rel, Relation index, struct IndexInfo *info,
										 Snapshot snapshot, struct ValidateIndexState *state);

/* insert.c */
extern void hardened_insert(Relation rel, TupleTableSlot *slot, CommandId cid, int options,
							BulkInsertState bistate);
extern void hardened_multi_insert(Relation rel, TupleTableSlot **slots, int nslots, CommandId cid,
								  int options, BulkInsertState bistate);
extern void hardened_insert_speculative(Relation rel, TupleTableSlot *slot, CommandId cid, int options,
										BulkInsertState bistate, uint32 token);
extern void hardened_complete_speculative(Relation rel, TupleTableSlot *slot, uint32 token, bool succeeded);

/* leftovers.c */
extern void leftovers_initialize(void);
extern bool snapshot_sees_leftovers(Snapshot snapshot);
extern bool give_up_leftover(HeapTupleHeader row);

/* registry.c */
extern void registry_initialize(void);

/* row_json.c */
extern Datum row_to_audit_json(TupleDesc desc, const Datum *values, const bool *isnull);

/* slot_index.c */
extern const FactColumn slot_key_sources[KEY_COLUMNS];
extern Datum slot_key_digest(int column, Datum value, bool isnull);
extern int64 slot_key_position(TimestampTz time);
extern SlotKey slot_key_of(const Fact *fact);
extern bool is_slot_index(Relation index);
extern Oid	find_slot_index(Relation rel);
extern void slot_index_add(Write *write, const SlotKey *key, ItemPointer tid);

/* slot_leaf.c */
extern LeafAnswer leaf_find_last(Relation index, const SlotKey *key, ItemPointer tid);
extern bool leaf_try_insert(Relation index, const SlotKey *key, ItemPointer tid);

/* slot_scan.c */
extern void slot_scan_callbacks(struct IndexAmRoutine *routine);

/* structure.c */
extern void check_table_shape(Relation rel);
extern void check_command_outcome(Command *command);

/* tie_break.c */
extern void tie_break_initialize(void);
extern bool ties_go_to_last_writer(Oid relid);

/* write.c */
extern void write_initialize(void);
extern void begin_write(Write *write, Relation rel, CommandId cid);
extern void end_write(Write *write);

/* writer.c */
extern void writer_initialize(void);
extern Writer current_writer(void);
extern void check_entitled(const Writer *writer, Kind kind);

#endif							/* EPISTEMIC_HARDENED_H */
