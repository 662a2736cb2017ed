"""Records when the package was imported.

A source file that changed after that time may differ from the code that is running, so its text
cannot be part of the key of a stored program.
"""

import time

IMPORTED_AT = time.time()
