-- Each team sees and writes only its own cards. Labels are shared. Keys are random.
CREATE ROLE member LOGIN;

CREATE TABLE label (id uuid PRIMARY KEY DEFAULT gen_random_uuid(), name text NOT NULL UNIQUE);
CREATE TABLE card (
    id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    team text NOT NULL,
    label_id uuid REFERENCES label ON DELETE SET NULL,
    title text NOT NULL CHECK (title <> '')
);

ALTER TABLE card ENABLE ROW LEVEL SECURITY;
CREATE POLICY own_team ON card USING (team = current_setting('app.team'));

GRANT SELECT, INSERT, UPDATE, DELETE ON label, card TO member;

INSERT INTO label (name) VALUES ('urgent'), ('later');
INSERT INTO card (team, label_id, title) SELECT team, id, name FROM label, unnest('{red,blue}'::text[]) AS team;
