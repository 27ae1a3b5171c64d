"""Attackers who break no rule: they lie about confidence, or come in numbers."""
