CREATE EXTENSION epistemic;
INSERT INTO epistemic.source_registry (source_id, source_type) VALUES ('s1', 'test'), ('s2', 'test');

-- The other tests make their tables LIKE this one.
CREATE TABLE template (
    entity_id      int NOT NULL,
    attribute      text NOT NULL,
    value          text,
    sources        text[],
    valid_time     tstzrange DEFAULT '(,)',
    sys_time       tstzrange DEFAULT tstzrange(now(), 'infinity'),
    ep_kind        epistemic.epistemic_kind NOT NULL,
    ep_specificity int2 NOT NULL DEFAULT 0,
    ep_confidence  real NOT NULL DEFAULT 1.0
);
GRANT SELECT ON template TO PUBLIC;
GRANT CREATE ON SCHEMA public TO PUBLIC;

CREATE FUNCTION live(sys_time tstzrange) RETURNS boolean IMMUTABLE
RETURN coalesce(upper(sys_time), 'infinity') = 'infinity';

CREATE FUNCTION years(first int, last int) RETURNS tstzrange IMMUTABLE
RETURN tstzrange(make_timestamptz(first, 1, 1, 0, 0, 0, 'UTC'), make_timestamptz(last, 1, 1, 0, 0, 0, 'UTC'));
