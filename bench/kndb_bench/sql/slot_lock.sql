-- FOR UPDATE alone is not enough: whoever waits for the incumbent finds it closed, cannot see the row
-- that replaced it, and takes the slot for empty.
CREATE FUNCTION bench.lock_slot() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_xact_lock(NEW.entity_id, hashtext(NEW.attribute));
    RETURN NEW;
END
$$;

-- Triggers fire in the order of their names.
CREATE TRIGGER first_lock BEFORE INSERT ON fact FOR EACH ROW EXECUTE FUNCTION bench.lock_slot();
