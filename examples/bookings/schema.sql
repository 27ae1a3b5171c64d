-- The trigger takes a lock on the room before it looks for a clash.
CREATE ROLE desk LOGIN;

CREATE TABLE room (id int PRIMARY KEY, name text NOT NULL);
CREATE TABLE booking (
    id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    room_id int NOT NULL REFERENCES room,
    starts timestamptz NOT NULL,
    ends timestamptz NOT NULL,
    CHECK (starts < ends)
);

CREATE FUNCTION refuse_clash() RETURNS trigger LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM pg_advisory_xact_lock(NEW.room_id);
    IF EXISTS (SELECT FROM public.booking WHERE room_id = NEW.room_id AND starts < NEW.ends AND NEW.starts < ends) THEN
        RAISE 'the room is taken';
    END IF;
    RETURN NEW;
END $$;
CREATE TRIGGER no_clash BEFORE INSERT ON booking FOR EACH ROW EXECUTE FUNCTION refuse_clash();

GRANT SELECT ON room TO desk;
GRANT SELECT, INSERT, DELETE ON booking TO desk;

INSERT INTO room VALUES (1, 'Oak'), (2, 'Elm');
