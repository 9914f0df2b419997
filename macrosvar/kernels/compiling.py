"""`compiled`, under the name by which users know it."""

from macrosvar.runtime.compiling import compiled as compiled
