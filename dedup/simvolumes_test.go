package dedup

import (
	"fmt"
	"slices"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/internal/testkit/assert"
)

func (s *simulation) changeVolumes() error {
	name := fmt.Sprintf("v%d", s.random.Uint32())
	var err error
	switch n := s.random.IntN(12); {
	case len(s.model) > 3 || len(s.model) > 0 && n == 0:
		name = s.pick()
		s.model[name].doubtful = true
		if err = s.pool.DeleteVolume(name); err == nil {
			delete(s.model, name)
		}
		return err
	case len(s.model) == 0 || n == 1:
		s.model[name] = &modelVolume{sizes: []int64{s.size()}, blocks: map[core.LBN]*modelBlock{}, doubtful: true}
		_, err = s.pool.CreateVolume(name, s.model[name].size())
	case n == 2:
		return s.importVolume(name)
	case n < 5:
		return s.resize(s.pick(), s.size())
	case n < 7:
		return s.rollBack(s.pick(), s.pick())
	case n == 7:
		return s.rename(s.pick(), name)
	default:
		return s.copyVolumes(name)
	}
	s.model[name].doubtful = err != nil
	return err
}

// importVolume must leave either the whole volume or none.
func (s *simulation) importVolume(name string) error {
	r := s.write(0, 10*blockSectors)
	m := &modelVolume{sizes: []int64{s.size()}, blocks: map[core.LBN]*modelBlock{}, doubtful: true}
	m.complete(r.edit)
	m.flush()
	s.model[name] = m
	v, err := s.pool.StageVolume(name, m.size())
	if err != nil {
		return err
	}
	if _, err = v.WriteCompact(r.data, 0); s.refused(err) {
		delete(s.model, name)
		return v.Abandon()
	}
	if err == nil {
		err = v.Publish()
	}
	m.doubtful = err != nil
	return err
}

func (s *simulation) resize(name string, size int64) error {
	m, v := s.model[name], assert.Must(s.pool.Volume(name))
	if m.readOnly {
		return nil
	}
	m.sizes = append(m.sizes, size)
	if err := v.Resize(size); s.refused(err) {
		m.sizes = m.sizes[:1]
		assert.Equal(s.t, "size after a failed resize", v.Info().Size, m.size())
		return nil
	} else if err != nil {
		return err
	}
	m.sizes = []int64{size}
	m.complete(edit{first: size / catalog.SectorSize, end: catalog.MaxSize / catalog.SectorSize})
	m.flush()
	return nil
}

// A fork is a change that a crash has cut short. It has been made wholly or not
// at all, and made says which.
type fork struct {
	made func() bool
	then func() // updates the model
}

// atomically ends a change, or leaves it for the next recovery to decide.
func (s *simulation) atomically(err error, f fork) error {
	if err == nil {
		f.then()
	} else {
		s.undecided = &f
		s.counts.cutChanges++
	}
	return err
}

func (s *simulation) decide() {
	if f := s.undecided; f != nil && f.made() {
		f.then()
	}
	s.undecided = nil
}

func (s *simulation) exists(name string) bool {
	_, err := s.pool.Volume(name)
	return err == nil
}

func (s *simulation) copyVolumes(name string) error {
	var copies []Copy
	for i := range 1 + s.random.IntN(2) {
		copies = append(copies, Copy{Source: s.pick(), Name: fmt.Sprint(name, "-", i), ReadOnly: s.random.IntN(5) == 0, Private: s.random.IntN(4) == 0})
	}
	_, err := s.pool.Copy(copies...)
	return s.atomically(err, fork{
		made: func() bool { return slices.ContainsFunc(copies, func(c Copy) bool { return s.exists(c.Name) }) },
		then: func() {
			for _, c := range copies {
				s.model[c.Name] = s.model[c.Source].clone(c.ReadOnly)
				assert.True(s.t, "a private copy is never seen otherwise", !c.Private || assert.Must(s.pool.Volume(c.Name)).Info().Private)
			}
		},
	})
}

func (s *simulation) rename(from, to string) error {
	return s.atomically(assert.Must(s.pool.Volume(from)).Rename(to), fork{
		made: func() bool { return s.exists(to) },
		then: func() {
			s.model[to] = s.model[from]
			delete(s.model, from)
		},
	})
}

func (s *simulation) rollBack(name, to string) error {
	if s.model[name].readOnly {
		return nil
	}
	v := assert.Must(s.pool.Volume(name))
	serial, next := v.Info().Serial, s.pool.meta().Catalog.State().Next
	replaced, err := v.Rollback(assert.Must(s.pool.Volume(to)))
	err = s.atomically(err, fork{
		made: func() bool { return s.pool.meta().Catalog.State().Next != next }, // what it held takes an ID
		then: func() {
			s.model[name] = s.model[to].clone(false)
			s.counts.rollbacks++
			assert.Equal(s.t, "serial", assert.Must(s.pool.Volume(name)).Info().Serial, serial)
		},
	})
	if err != nil {
		return err
	}
	return replaced.Abandon()
}
