def rehearse(controller: type, guaranteed: bool) -> None:
    pass
