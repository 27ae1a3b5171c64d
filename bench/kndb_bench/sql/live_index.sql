-- Without closed rows in the index, a trigger does not pay for a slot's history.
CREATE INDEX ON fact (entity_id, attribute) WHERE coalesce(upper(sys_time), 'infinity') = 'infinity';
