-- Under REPEATABLE READ the trigger gets the lock, and still reads the snapshot from before it waited.
CREATE EXTENSION btree_gist;
ALTER TABLE booking ADD EXCLUDE USING gist (room_id WITH =, tstzrange(starts, ends) WITH &&);
