-- The last writer wins.
CREATE FUNCTION bench.accepts(candidate fact, incumbent fact) RETURNS boolean LANGUAGE sql RETURN true;
