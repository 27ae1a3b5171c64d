SET SESSION AUTHORIZATION desk;
INSERT INTO booking (room_id, starts, ends) VALUES (1, '2031-05-01 09:00', '2031-05-01 10:00');
