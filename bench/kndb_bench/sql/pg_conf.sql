-- The higher confidence wins; a tie keeps the incumbent.
CREATE FUNCTION bench.accepts(candidate fact, incumbent fact) RETURNS boolean LANGUAGE sql
RETURN coalesce((candidate).ep_confidence > (incumbent).ep_confidence, true);
