// Runs `visit` on the live points of a group of boxes. A team of adjacent invocations walks along a
// row, and only rows with live points are listed, so few lanes idle though most points are dead.
// The including shader binds `boxes` and `rows`.

struct Walk {
    first_box: u32,
    team: u32, // invocations along a row: a power of two
    turns: u32, // rows for each team, over which it shares its box's constants
}

fn walk_points(walk: Walk, group: vec3u, lane: u32) {
    let b = boxes[walk.first_box + group.z];
    let teams = 64u / walk.team;
    let first = (group.y * 1024u + group.x) * teams * walk.turns;
    let end = min(first + teams * walk.turns, b.live_rows);
    var entry = first + lane / walk.team;
    if entry >= end {
        return;
    }
    // Both loops test at the bottom: some drivers run a masked body once more otherwise.
    loop {
        let place = rows[b.first_live_row + entry];
        let row = place.x * b.dims.y + place.y;
        let live = rows[b.first_row + row];
        var azimuth = live.x + lane % walk.team;
        loop {
            if azimuth < live.y {
                visit(b, vec3u(place, azimuth), b.first_value + row * b.dims.z + azimuth);
            }
            azimuth += walk.team;
            if azimuth >= live.y {
                break;
            }
        }
        entry += teams;
        if entry >= end {
            break;
        }
    }
}
