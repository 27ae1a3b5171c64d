CREATE INDEX ON fact (entity_id, attribute);
