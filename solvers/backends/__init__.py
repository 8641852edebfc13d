"""NLP solvers behind one interface. Their options and status strings stay in here."""
