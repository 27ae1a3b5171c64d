-- A foreign key's action runs as the table's owner, whom no policy binds.
ALTER TABLE card DROP CONSTRAINT card_label_id_fkey, ADD FOREIGN KEY (label_id) REFERENCES label ON DELETE RESTRICT;
