"""Notice faulty sensors while a run goes on. It only names them, and changes no decision."""
