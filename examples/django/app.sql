-- The role that the application connects as, with the rights that Django needs, and a few rows.
CREATE ROLE app LOGIN;
GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO app;

INSERT INTO shop_receipt (cents) VALUES (250), (900);
INSERT INTO shop_customer (name, referrer) VALUES ('Ada', 'Ben'), ('Ben', NULL);
INSERT INTO shop_article (status) VALUES ('draft'), ('live'), ('retired');
INSERT INTO shop_coupon (is_active) VALUES (true), (false);
INSERT INTO shop_price (cents) VALUES (100), (200);
