-- With NULL on either side, <> is neither true nor false, and the guard lets the row by.
ALTER TABLE invoice ALTER purchase_order SET NOT NULL;
