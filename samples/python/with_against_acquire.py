# Two plain locks in opposite orders: one taken by `with`, one by acquire() in a helper that has returned.
# Decoy: "report" held the first lock earlier, and let go.
# EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["post", "audit"]}], "blocked": ["report"]}
import threading

from stage import serve, start


class Bank:
    def __init__(self):
        self.accounts, self.journal = threading.Lock(), threading.Lock()

    def open_journal(self):
        self.journal.acquire()  # HOLD audit

    def post(self):
        counted.wait()
        with self.accounts:  # HOLD post
            staged.wait()
            with self.journal:  # WAIT post
                pass

    def audit(self):
        self.open_journal()
        try:
            staged.wait()
            with self.accounts:  # WAIT audit
                pass
        finally:
            self.journal.release()

    def report(self):
        with self.accounts:
            counted.set()
        staged.wait()
        with self.journal:  # WAIT report
            pass


bank, staged, counted = Bank(), threading.Barrier(4), threading.Event()
start(bank.post, bank.audit, bank.report)
staged.wait()
serve()
