def prcc():
    raise NotImplementedError
