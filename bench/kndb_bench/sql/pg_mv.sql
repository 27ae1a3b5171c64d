-- Every write is a vote. The value with the most votes is live; a tie goes to the first in byte order.
CREATE TABLE bench.vote (
    entity_id int,
    attribute text,
    digest    bytea,  -- a value can be too long to index
    votes     int NOT NULL,
    PRIMARY KEY (entity_id, attribute, digest)
);
GRANT SELECT, INSERT, UPDATE ON bench.vote TO PUBLIC;

-- The incumbent led before this vote, so only the candidate can have overtaken it.
CREATE FUNCTION bench.accepts(candidate fact, incumbent fact) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    challenger int;
    leader int;
BEGIN
    INSERT INTO bench.vote AS v
    VALUES (candidate.entity_id, candidate.attribute, sha256(convert_to(candidate.value, 'UTF8')), 1)
    ON CONFLICT (entity_id, attribute, digest) DO UPDATE SET votes = v.votes + 1
    RETURNING votes INTO challenger;

    IF candidate.value = incumbent.value THEN
        RETURN false;
    END IF;
    SELECT votes INTO leader FROM bench.vote
    WHERE entity_id = incumbent.entity_id AND attribute = incumbent.attribute
      AND digest = sha256(convert_to(incumbent.value, 'UTF8'));
    RETURN leader IS NULL OR challenger > leader
        OR (challenger = leader AND candidate.value < incumbent.value COLLATE "C");
END
$$;
