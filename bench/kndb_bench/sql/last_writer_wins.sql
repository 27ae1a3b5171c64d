SELECT epistemic.set_tie_break('fact', 'last_writer_wins');
