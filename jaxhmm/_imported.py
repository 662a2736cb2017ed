"""When the package was imported. Source files that changed later may not be the code that runs."""

import time

IMPORTED_AT = time.time()
