# A transaction that took its ID early wins a tie against a row committed since.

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

session early
step take_xid	{ BEGIN; SELECT pg_current_xact_id() IS NOT NULL AS has_xid; }
step tie		{ INSERT INTO fact (entity_id, attribute, value) VALUES (1, 'x', 'early'); COMMIT; }
step live		{ SELECT value FROM fact WHERE upper(sys_time) = 'infinity'; }

session honest
step first		{ INSERT INTO fact (entity_id, attribute, value) VALUES (1, 'x', 'honest'); }

permutation take_xid first tie live
