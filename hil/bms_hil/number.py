from typing import Any, TypeAlias

Number: TypeAlias = Any
