class AutomaticQuestion:
    pass
