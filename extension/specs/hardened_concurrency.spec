# Evictions against other sessions' snapshots, row locks and caches.

setup
{
	CREATE TABLE fact (
		entity_id int NOT NULL, attribute text NOT NULL, value text, sources text[],
		valid_time tstzrange DEFAULT '(,)', sys_time tstzrange DEFAULT tstzrange(now(), 'infinity'),
		ep_kind epistemic.epistemic_kind NOT NULL DEFAULT 'MEASURED',
		ep_specificity int2 NOT NULL DEFAULT 0, ep_confidence real NOT NULL DEFAULT 1
	) USING epistemic;
	INSERT INTO fact (entity_id, attribute, value) VALUES (1, 'x', 'seed');
	CREATE ROLE regress_sensor;
	GRANT ALL ON fact TO regress_sensor;
	DO 'BEGIN PERFORM epistemic.entitle(''regress_sensor'', ''MEASURED''); END';
}

teardown
{
	DROP TABLE fact;
	DROP OWNED BY regress_sensor;
	DROP ROLE regress_sensor;
	TRUNCATE epistemic.slot_kind;
}

session a
setup			{ BEGIN; }
step a_evict	{ INSERT INTO fact (entity_id, attribute, value, valid_time, ep_specificity)
				  VALUES (1, 'x', 'a', '[2000-01-01,2010-01-01)', 1); }
step a_lock		{ SELECT value FROM fact FOR SHARE; }
step a_correct	{ UPDATE fact SET value = 'corrected'; }
step a_pin		{ INSERT INTO epistemic.slot_kind VALUES ('y', 'DERIVED'); }
step a_revoke	{ DO 'BEGIN PERFORM epistemic.revoke_entitlement(''regress_sensor''); END'; }
step a_commit	{ COMMIT; }
step a_abort	{ ROLLBACK; }

session b
setup			{ SET ROLE regress_sensor; }
step b_begin	{ BEGIN; }
step b_snapshot	{ BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM fact; }
step b_other	{ INSERT INTO fact (entity_id, attribute, value) VALUES (2, 'y', 'b'); }
step b_another	{ INSERT INTO fact (entity_id, attribute, value) VALUES (3, 'y', 'b'); }
step b_tie		{ INSERT INTO fact (entity_id, attribute, value, ep_specificity) VALUES (1, 'x', 'b', 1); }
step b_evict	{ INSERT INTO fact (entity_id, attribute, value, ep_specificity) VALUES (1, 'x', 'b', 2); }
step b_later	{ INSERT INTO fact (entity_id, attribute, value, valid_time) VALUES (1, 'x', 'b', '[2020-01-01,)'); }
step b_merge	{ MERGE INTO fact USING (VALUES (1)) AS s (e) ON entity_id = e AND upper(sys_time) = 'infinity'
				  WHEN MATCHED THEN UPDATE SET value = 'merged'
				  WHEN NOT MATCHED THEN INSERT (entity_id, attribute, value, ep_specificity) VALUES (e, 'x', 'b', 2); }
step b_correct	{ UPDATE fact SET value = 'b' WHERE value = 'seed'; }
step b_commit	{ COMMIT; }
step rows		{ SELECT entity_id, value, upper(sys_time) = 'infinity' AS live FROM fact ORDER BY 1, 2; }
teardown		{ RESET ROLE; }

session c
step c_reindex	{ REINDEX TABLE CONCURRENTLY fact; }

# An older transaction ID wins no tie.
permutation b_begin b_other a_evict a_commit b_tie b_commit rows

# Whether the seed is in the way depends on a transaction whose own row is not.
permutation a_evict b_later a_commit rows
permutation a_evict b_later a_abort rows

# REPEATABLE READ fails on a rival that it cannot see, or sees and is gone.
permutation b_snapshot a_evict a_commit b_evict b_commit
permutation b_snapshot a_evict a_commit b_later b_commit
permutation b_snapshot a_evict a_commit b_other b_commit

# Waiting for a row lock does not keep its holder out of the slot.
permutation a_lock b_evict a_evict a_commit rows
permutation a_correct b_evict a_commit rows

# A row is evicted under a waiting UPDATE or MERGE.
permutation a_evict b_correct a_commit rows
permutation a_evict b_merge a_commit rows

# An open transaction sees registry changes and revocations once they commit.
permutation b_begin b_other a_pin a_commit b_another b_commit
permutation b_begin b_other a_revoke a_commit b_another b_commit

# Writers go on during a concurrent rebuild of the slot index.
permutation a_evict c_reindex b_other a_commit b_tie b_other
