//! Checks the tree of routes against a plain search of the table.

use crate::http::route_table::routes;
use crate::http::server::route_pattern::matches;

#[test]
fn the_tree_finds_the_first_path_that_matches() {
    let routes = routes();
    let examples: Vec<_> = routes.examples().into_iter().map(|(_, _, path)| path).collect();
    let words: Vec<_> = examples.iter().flat_map(|path| path.split('/')).collect();
    let mut random = fastrand::Rng::with_seed(1);
    for (example, changes) in examples.iter().flat_map(|path| [0, 1, 1, 1, 2, 3].map(|changes| (path, changes))) {
        let mut segments: Vec<_> = example.split('/').collect();
        for _ in 0..changes {
            let (index, word) = (random.usize(1..=segments.len()), *random.choice(&words).unwrap());
            let removed = index..segments.len().min(index + random.usize(..2));
            segments.splice(removed, random.bool().then_some(word));
        }
        let path = segments.join("/");
        let first = routes.patterns().position(|segments| matches(segments, &path).is_some());
        assert_eq!([(); 2].map(|()| routes.find(&path).map(|(index, _)| index)), [first; 2], "{path}");
    }
}
