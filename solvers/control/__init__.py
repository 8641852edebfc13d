"""A controller: one small programme, built once and solved at every step without Python."""
