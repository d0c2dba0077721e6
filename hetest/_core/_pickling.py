"""Pickling for objects that hold the caller's code."""

import cloudpickle


class CloudPickled:
    """Lets plain pickle carry the modules, lambdas and local classes that it would refuse."""

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))
