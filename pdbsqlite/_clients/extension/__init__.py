"""The loadable extension's worker, and where its library is."""
