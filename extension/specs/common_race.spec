# Two writers of one slot: the second waits, then meets whatever committed.

setup
{
	CREATE TABLE fact (
		entity_id int NOT NULL, attribute text NOT NULL, value text, sources text[],
		valid_time tstzrange DEFAULT '(,)', sys_time tstzrange DEFAULT tstzrange(now(), 'infinity'),
		ep_kind epistemic.epistemic_kind NOT NULL DEFAULT 'MEASURED',
		ep_specificity int2 NOT NULL DEFAULT 0, ep_confidence real NOT NULL DEFAULT 1
	) USING epistemic;
}

teardown { DROP TABLE fact; }

session a
setup			{ BEGIN; }
step a_one		{ INSERT INTO fact (entity_id, attribute, value) VALUES (1, 'x', 'a'); }
step a_two		{ INSERT INTO fact (entity_id, attribute, value) VALUES (2, 'x', 'a'); }
step a_commit	{ COMMIT; }
step a_abort	{ ROLLBACK; }

session b
setup			{ BEGIN; }
step b_tie		{ INSERT INTO fact (entity_id, attribute, value) VALUES (1, 'x', 'b'); }
step b_better	{ INSERT INTO fact (entity_id, attribute, value, ep_specificity) VALUES (1, 'x', 'b', 1); }
step b_two		{ INSERT INTO fact (entity_id, attribute, value) VALUES (2, 'x', 'b'); }
step b_commit	{ COMMIT; }
step live		{ SELECT entity_id, value FROM fact WHERE upper(sys_time) = 'infinity' ORDER BY 1; }

permutation a_one b_tie a_commit b_commit live
permutation a_one b_tie a_abort b_commit live
permutation a_one b_better a_commit b_commit live

# Different slots do not wait for each other.
permutation a_one b_two b_commit a_commit live
permutation b_two a_one a_two b_commit a_commit live
