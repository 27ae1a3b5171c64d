SELECT 'measured'::epistemic.epistemic_kind, 'Derived'::epistemic.epistemic_kind, 'INFERRED'::epistemic.epistemic_kind;
SELECT 'guessed'::epistemic.epistemic_kind;
SELECT pg_input_is_valid('M', 'epistemic.epistemic_kind');
SELECT pg_column_size('MEASURED'::epistemic.epistemic_kind), epistemic.epistemic_kind_send('DERIVED');

SELECT k, k < 'DERIVED' AS lt, k <= 'DERIVED' AS le, k = 'DERIVED' AS eq,
       k <> 'DERIVED' AS ne, k >= 'DERIVED' AS ge, k > 'DERIVED' AS gt
FROM unnest('{MEASURED,INFERRED,DERIVED,INFERRED}'::epistemic.epistemic_kind[]) AS k
GROUP BY k ORDER BY k;

SELECT a.amname, amvalidate(c.oid) FROM pg_opclass c JOIN pg_am a ON a.oid = c.opcmethod
WHERE c.opcname = 'epistemic_kind_ops' ORDER BY 1;

-- The lattice
SELECT * FROM epistemic.precedence('MEASURED', 0, 0.1, 'DERIVED', 9, 1);
SELECT * FROM epistemic.precedence('INFERRED', 9, 0.9, 'DERIVED', 0, 0);
SELECT * FROM epistemic.precedence('DERIVED', 2, 0.1, 'DERIVED', 1, 1);
SELECT * FROM epistemic.precedence('DERIVED', 1, 0.4, 'DERIVED', 1, 0.5);
SELECT * FROM epistemic.precedence('DERIVED', 1, 0.5, 'DERIVED', 1, 0.5);
SELECT * FROM epistemic.precedence('DERIVED', 65537, 0.5, 'DERIVED', 1, 0.5);

SELECT epistemic.has_guard('rules');
SELECT epistemic.has_guard('nonesuch');
