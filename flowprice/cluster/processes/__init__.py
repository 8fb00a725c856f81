"""Start, signal and end child processes, from any event loop. ``supervisor`` is the way in.

``multiprocessing`` cannot do this job. Tried on Python 3.11, its fork server and its ``spawn`` both
run the user's main script again. Its fork server also dies of a stray ``random.py`` in the working
directory, and keeps a ``pymp-*`` folder that only a clean exit removes. There is one such server
for the whole program, so our preloaded modules and BLAS settings would be the user's too. Its
``fork`` is unsafe in a launcher that has threads.
"""
