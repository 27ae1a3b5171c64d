-- What the baselines share. Each supplies bench.accepts(candidate, incumbent); the incumbent is NULL on
-- an empty slot. A losing row is skipped, not refused with an error, which would roll back its vote.
CREATE FUNCTION bench.arbitrate() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    rival record;
BEGIN
    SELECT f.ctid AS place, f AS whole INTO rival FROM fact f
    WHERE f.entity_id = NEW.entity_id AND f.attribute = NEW.attribute AND f.valid_time && NEW.valid_time
      AND coalesce(upper(f.sys_time), 'infinity') = 'infinity'
    FOR UPDATE;
    IF NOT bench.accepts(NEW, rival.whole) THEN
        RETURN NULL;
    END IF;
    IF rival.place IS NOT NULL THEN
        UPDATE fact SET sys_time = tstzrange(lower(sys_time), greatest(clock_timestamp(), lower(sys_time)), '[]')
        WHERE ctid = rival.place;
    END IF;
    RETURN NEW;
END
$$;

CREATE TRIGGER second_arbitrate BEFORE INSERT ON fact FOR EACH ROW EXECUTE FUNCTION bench.arbitrate();
